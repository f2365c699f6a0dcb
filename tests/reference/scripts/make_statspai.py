"""Writes statspai.json. See the README of the folder above."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statspai as sp

AR = "res.test(0, 'AR').statistic"
cases = []


def read_sample(name):
    return pd.read_csv(Path(sys.argv[1]) / f"{name}.csv")


def record(name, call, data, formula, options, expect, **more):
    source = f"Python, StatsPAI {sp.__version__}: {call}"
    case = {"name": name, "source": source, "data": data, "formula": formula, "options": options}
    cases.append(json.dumps(case | {"expect": expect} | more))


fish = read_sample("fish")
reduced = sp.regress("ltotqty ~ mon + tues + wave2 + wave3", fish, robust="ewc", ewc_df=10)
record(
    "equal-weighted cosines",
    "regress(robust='ewc', ewc_df=10)",
    "fish",
    "ltotqty ~ mon + tues | lavgprc ~ wave2 + wave3",
    {"cosines": 10},
    {"res.test(0, 'AR').pvalue": sp.test(reduced, "wave2 = wave3 = 0")["pvalue"]},
)

regions = read_sample("regions")
reduced = sp.conley(sp.regress("y ~ x + z1", regions), regions, "lat", "lon", 150, "bartlett")
record(
    "Conley, Bartlett",
    "conley(dist_cutoff=150, kernel='bartlett')",
    "regions",
    "y ~ x | d ~ z1",
    {"coords": ["lat", "lon"], "cutoff": 150},
    {AR: (reduced.params["z1"] / reduced.std_errors["z1"]) ** 2},
)

shares = regions.filter(like="share").to_numpy()
shocks = np.linalg.lstsq(shares, regions.bartik)[0]
akm = sp.ssaggregate(regions, "y", "d", shares, shocks, controls=["x"], weights="w")
record(
    "shift-share",
    "ssaggregate, its AKM and AKM0 rows",
    "regions",
    "y ~ x | d ~ bartik",
    {"cov_type": "shift-share", "weights": "w"},
    {
        "res.params['d']": akm.params["d"],
        "res.bse['d']": akm.diagnostics["SE (AKM)"],
        "res.test(0, 'AR').pvalue": akm.diagnostics["p-value (AKM0)"],
        "res.conf_set('AR').intervals": [
            akm.diagnostics[f"CI {end} (AKM0, 95%)"] for end in ("lower", "upper")
        ],
    },
)

# With no controls, UJIVE is the JIVE1 of Angrist, Imbens and Krueger. StatsPAI's variance has the
# factor n / (n - 1), and weakiv's has none.
judges = read_sample("judges")
dummies = pd.get_dummies(judges.judge, dtype=float).to_numpy()
jive = sp.iv.jive1("y", "d", dummies, data=judges, add_const=False)
record(
    "UJIVE with no controls",
    "iv.jive1(add_const=False)",
    "judges",
    "y ~ 0 | d ~ C(judge)",
    {},
    {
        "res.estimates.loc['d', 'UJIVE']": jive.params.iloc[0],
        "res.estimates_bse.loc['d', 'UJIVE']": jive.std_errors.iloc[0]
        * np.sqrt(1 - 1 / len(judges)),
    },
    fit={"inference": "jackknife"},
)

print("[", ",\n".join(cases), "]", sep="\n")
