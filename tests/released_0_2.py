"""All that weakiv 0.2 could pickle or save, and its public names. That release writes them down.

PYTHONPATH=<a checkout of b5f19f4>:tests python tests/released_0_2.py
"""

import json
import pickle
import warnings
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import released
from support import model, simulated

import weakiv

FIXTURE = released.FOLDER / "everything-format-2.zip"


def prior(beta):
    return np.exp(-(beta**2))


def share(r):
    return 1 / (1 + r)


def models():
    data = simulated(n=120, firms=12, strength=0.5).assign(t=np.arange(120))
    data = data.assign(n=1 + data.t % 3, lat=data.x1 * 5, lon=data.x2 * 5, arm=data.year % 4)
    shares = np.random.default_rng(1).dirichlet(np.full(15, 0.3), 120)
    shifted = data.assign(s=shares @ np.cos(np.arange(15)))
    wide = simulated(n=1500, firms=300, strength=0.5)
    return {
        "CR2": model(data, cov_type="CR2", groups="firm"),
        "CR3": model(data, cov_type="CR3", groups="firm"),
        "HC0": model(data, cov_type="HC0"),
        "HC2": model(data, cov_type="HC2", absorb="firm + year"),
        "EWC": model(data, cosines=14, time="t"),
        "Conley": model(data, coords=["lat", "lon"], cutoff=150),
        "shift-share": model(shifted.assign(d=shifted.d + 5 * shifted.s), Z="s", shares=shares),
        "frequencies": model(data, weights="n", weights_type="fweights"),
        "slopes": model(data, absorb="firm[year]"),
        "lags": model(data, X="l(x1)", time="year", panel="firm"),
        "three-way": model(data, Z="z1", groups="firm + year + region"),
        "one dominant": model(data, Z="np.exp(3 * z1)", groups="firm"),
        "singular": model(data.assign(d=(data.arm > 1) * (data.d > 0)), X=None, Z="C(arm)"),
        "judges": model(data, Z="C(region)"),
        "many clustered": model(wide[:400], X=None, Z="z1 + C(region)", groups="firm"),
        "sparse dummies": model(wide, X="x1 + C(firm)"),
        "formula": weakiv.IVModel.from_formula("y ~ x1 | year | d ~ z1 + z2", data, groups="firm"),
    }


def objects():
    built, found = models(), released.objects()
    data = simulated(n=120, firms=12, strength=0.5)
    found |= {f"model, {name}": one for name, one in built.items()}
    for name, one in built.items():
        if name != "sparse dummies":
            found[f"{name}, asymptotic"] = one.fit()
        if name not in ("Conley", "shift-share", "judges", "sparse dummies"):
            found[f"{name}, wild"] = one.fit(inference="wild")
    for name in ("CR2", "Conley", "EWC", "judges"):
        found[f"{name}, auto"] = built[name].fit(inference="auto")
    jackknife = built["judges"].fit(inference="jackknife")
    own = weakiv.LocalProjection("d", "d", None, "z1", data, horizons=2, lags=1)
    panel = weakiv.LocalProjection(
        "y", "d", "x1", "z1 + z2", data, horizons=[0, 2], lags=1, time="year", panel="firm",
        absorb="firm", cumulative="both",
    )  # fmt: skip
    summary_data = weakiv.from_reduced_form([[1, 2], [2, 3], [0, 1]], se=np.ones((3, 2)))
    grid, used = [np.linspace(-2, 2, 5)] * 2, found["two, asymptotic"].conf_region("CQLR")
    assert used.area > 0  # a region that has been drawn holds more than a fresh one
    return found | {
        "jackknife": jackknife,
        "jackknife, clusters": built["many clustered"].fit(inference="jackknife"),
        "nonrobust, auto": model(data[:20], cov_type="nonrobust").fit(inference="auto"),
        "model, projection": own,
        "model, panel projection": panel,
        "projection": own.fit(),
        "projection, wild": own.fit(inference="wild"),
        "panel projection": panel.fit(),
        "normalised horizon": own.fit()[0],
        "summary data": summary_data,
        "first stage, jackknife": jackknife.first_stage,
        "reduced form": found["CR2, asymptotic"].reduced_form,
        "test, jackknife": jackknife.test(0.1),
        "set, jackknife": jackknife.conf_set("LM-het"),
        "set, wild": found["CR2, wild"].conf_set("CLR"),
        "summary, jackknife": jackknife.summary(),
        "summary, projection": own.fit().summary(),
        "region, used": used,
        "region, wild": found["two, wild"].conf_region("AR", grid=grid),
        "region, wild, no grid": found["two, wild"].conf_region("AR"),
        "region, wild LM": found["two, wild"].conf_region("LM", grid=grid),
        "region, CLR": found["nonrobust, asymptotic"].conf_region("CLR", grid=grid),
        **{
            f"region, {name}": found["two, asymptotic"].conf_region(method, grid=grid)
            for name, method in {"LC": "LC", "J": "J", "JK": "JK", "CLC": weakiv.CLC(share)}.items()
        },
        "region, distance K": found["distance"].conf_region("K", grid=[[0.1, 0.9], [0.5, 2]]),
        "CIL": weakiv.CIL(prior),
        "CLC, function": weakiv.CLC(share),
        "POIS": weakiv.POIS(beta=1.0, strength=5.0),
        "error": weakiv.SingularCovarianceError("text"),
    }


def probe(value):
    """As for the first release, with the kinds of object that the second added."""
    kind = type(value).__name__
    if kind == "LocalProjection":
        return probe(value.fit())
    if kind == "LocalProjectionResults":
        ends = [np.arctan(found.intervals).ravel() for found in value.conf_sets("AR")]
        return np.hstack([value.params, *ends]).tolist()
    if isinstance(value, weakiv.IVResults) and value.nobs is None and not value.bse.any():
        return [*value.params, *value.conf_set().intervals[0]]
    if kind == "JackknifeResults":
        pvalues = [value.test(0.2, method).pvalue for method in ("AR", "LM", "LM-het")]
        return np.hstack([value.nobs, pvalues, *value.estimates.values, value.bse]).tolist()
    if kind == "IVResults":
        null, methods = [0.2] * len(value.estimates), ["AR", "LM"]
        if len(null) == 1 and value.inference == "wild":
            methods.append(value.recommended)
        numbers = [[t.statistic, t.pvalue] for t in (value.test(null, m) for m in methods)]
        tables = [value.params, value.bse, value.estimates, value.estimates_bse, value.diagnostics]
        return np.hstack([value.nobs or 0, *numbers, *map(np.ravel, tables)]).tolist()
    if kind.endswith("Model"):
        return probe(value.fit())
    if kind == "ConfidenceSet":
        return np.arctan(value.intervals).ravel().tolist()
    return released.probe(value)


if __name__ == "__main__":
    from released_0_2 import objects  # so that the pickles name this module, and not __main__

    warnings.simplefilter("ignore")
    expected, everything = {}, objects()
    with TemporaryDirectory() as folder, zipfile.ZipFile(FIXTURE, "x", zipfile.ZIP_LZMA) as out:
        for name, value in everything.items():
            out.writestr(f"{name}.pickle", pickle.dumps(value, 4))
            expected[name] = probe(value)
            if hasattr(type(value), "save"):
                value.save(Path(folder, "file"))
                out.write(Path(folder, "file"), f"{name}.weakiv")
        out.writestr("expected.json", json.dumps(expected))
        out.writestr("surface.json", json.dumps(released.surface(everything)))
