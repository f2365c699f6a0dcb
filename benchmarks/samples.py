"""Designs for the size study. In each the true β is 0, with endogeneity 0.8.

A design draws the controls, the instruments and a way to make errors. Those built on a real study
keep its controls, instruments, clusters and weights, and read them from WEAKIV_DATA.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

ENDOGENEITY = 0.8


@dataclass(frozen=True)
class Frame:
    """One draw of a design. `noise(rng, columns)` has its dependence between rows."""

    X: np.ndarray | None
    Z: np.ndarray
    noise: Callable
    options: dict = field(default_factory=dict)
    spread: np.ndarray | None = None

    def sample(self, rng, strength, equal_variances=False):
        """The arguments of IVModel. `strength` is the first stage's n π'π, given the controls."""
        n, k = self.Z.shape
        first = self.Z[:, 0] - self.Z[:, 0].mean() * (self.Z[:, 0].min() < 0)
        spread = np.sqrt(1 + first**2 / first.var()) if self.spread is None else self.spread
        errors = self.noise(rng, 2) * (1 if equal_variances else spread[:, None])
        errors /= 1 if equal_variances else np.sqrt(np.mean(spread**2))
        u, v = errors[:, 0], errors @ [ENDOGENEITY, (1 - ENDOGENEITY**2) ** 0.5]
        W = np.column_stack([np.ones(n)] + ([] if self.X is None else [self.X]))
        net = np.linalg.qr(self.Z - W @ np.linalg.lstsq(W, self.Z)[0])[0]
        y2 = net.sum(axis=1) * (strength / k) ** 0.5 + v
        return {"y1": u, "y2": y2, "X": self.X, "Z": self.Z, **self.options}


def independent(n):
    return lambda rng, columns: rng.standard_normal((n, columns))


def clustered(*ids):
    """Equal parts of the variance are a row's own, and common to each of its clusters."""

    def noise(rng, columns):
        parts = [rng.standard_normal((i.max() + 1, columns))[i] for i in ids]
        return (sum(parts) + rng.standard_normal(parts[0].shape)) / (len(ids) + 1) ** 0.5

    return noise


def persistent(periods, rho, units=1, common=False):
    def noise(rng, columns):
        draws = rng.standard_normal((periods, 1 if common else units, columns))
        draws[1:] *= (1 - rho**2) ** 0.5
        for t in range(1, periods):
            draws[t] += rho * draws[t - 1]
        if common:
            draws = (draws + rng.standard_normal((periods, units, columns))) / 2**0.5
        return draws.reshape(-1, columns)

    return noise


def drawn(noise, k, controls=1, **options):
    """Instruments and controls that are as dependent as the errors."""

    def design(rng):
        X, Z = np.split(noise(rng, controls + k), [controls], axis=1)
        return Frame(X, Z, noise, options)

    return design


def clusters(count, rows, k, ratio=1, effects=False, **options):
    sizes = np.linspace(1, ratio, count)
    ids = np.repeat(np.arange(count), np.round(sizes * rows / sizes.sum()).astype(int))
    return drawn(clustered(ids), k, groups=ids, absorb=ids if effects else None, **options)


def series(periods, k, rho=0.5, cov_type="HAC"):
    return drawn(persistent(periods, rho), k, cov_type=cov_type)


def lognormal(n, k, sigma=1.5):
    def design(rng):
        return Frame(None, np.exp(sigma * rng.standard_normal((n, k))), independent(n))

    return design


def outlier(n):
    """The largest of a lognormal instrument's values holds most of its variance."""
    Z = np.exp(1.5 * np.random.default_rng(0).standard_normal((n, 1)))
    Z[Z.argmax()] = 2.5 * np.linalg.norm(np.delete(Z, Z.argmax()))
    frame = Frame(None, Z, independent(n))
    return lambda rng: frame


def treated_states(treated, states=40, years=10):
    state, year = np.divmod(np.arange(states * years), years)
    Z = ((state < treated) & (year >= years // 2))[:, None] * 1.0
    frame = Frame(None, Z, clustered(state), {"groups": state, "absorb": [state, year]})
    return lambda rng: frame


def cluster_controls(count, controls, k, size=10):
    ids = np.repeat(np.arange(count), size)

    def design(rng):
        X, Z = np.split(rng.standard_normal((count, controls + k))[ids], [controls], axis=1)
        return Frame(X, Z, clustered(ids), {"groups": ids})

    return design


def pairs(count, size=5):
    """A trial randomised within pairs of clusters, with an effect for each pair."""
    ids = np.repeat(np.arange(2 * count), size)
    frame = Frame(None, ids[:, None] % 2 * 1.0, clustered(ids), {"groups": ids, "absorb": ids // 2})
    return lambda rng: frame


def two_way(first, second, k):
    ids = np.divmod(np.arange(first * second), second)
    return drawn(clustered(*ids), k, groups=list(ids))


def two_way_effects(years, states, k):
    """Errors that persist within states and load on common shocks, so that effects leave both."""
    ids, loads = np.divmod(np.arange(years * states), states), np.cos(np.arange(states)) * 2**0.5

    def noise(rng, columns):
        common = rng.standard_normal((years, columns))[ids[0]] * loads[ids[1], None]
        return (persistent(years, 0.8, states)(rng, columns) + common) / 2**0.5

    return drawn(noise, k, groups=list(ids), absorb=list(ids))


def panel(units, periods, k, cov_type):
    time, unit = np.divmod(np.arange(units * periods), units)
    common = cov_type == "hac-groupsum"
    options = {"cov_type": cov_type, "time": time, "groups": None if common else unit}
    return drawn(persistent(periods, 0.5, units, common), k, **options)


def spatial(n, k, cutoff, kernel="bartlett"):
    """Places in a square of 2,000 km, which share shocks within a third of the cutoff."""
    places = np.random.default_rng(n).uniform(-9, 9, (n, 2))
    near = np.linalg.norm(places[:, None] - places, axis=2) * 111 < cutoff / 6
    mix = near / np.sqrt(near.sum(axis=1, keepdims=True))

    def noise(rng, columns):
        return (
            mix @ rng.standard_normal((n, columns)) + rng.standard_normal((n, columns))
        ) / 2**0.5

    return drawn(noise, k, coords=places, cutoff=cutoff, kernel=kernel)


def shift_share(n, sectors, k):
    shares = np.random.default_rng(n).dirichlet(np.full(sectors, 2 / sectors), n)

    def noise(rng, columns):
        common = shares @ rng.standard_normal((sectors, columns))
        return (common / common.std() + rng.standard_normal((n, columns))) / 2**0.5

    def design(rng):
        return Frame(None, shares @ rng.standard_normal((sectors, k)), noise, {"shares": shares})

    return design


def study(name, X, Z, groups=None, weights=None, rows=lambda data: data):
    @cache
    def frame():
        path = Path(os.environ["WEAKIV_DATA"], name)
        data = rows(pd.read_stata(path) if name.endswith(".dta") else pd.read_csv(path))
        data = data.dropna(subset=[*X, *Z, *filter(None, [groups, weights])])
        x, z = (pd.get_dummies(data[c], drop_first=True).to_numpy(float) for c in (X, Z))
        ids = pd.factorize(data[groups])[0] if groups else None
        options = {"groups": ids, "weights": data[weights].to_numpy() if weights else None}
        return Frame(x, z, independent(len(z)) if ids is None else clustered(ids), options)

    return lambda rng: frame()


ADH = "t2 l_shind_manuf_cbp l_sh_popedu_c l_sh_popfborn l_sh_empl_f l_sh_routine33 l_task_outsource"
REAL = {
    "China shock: weights, 48 states": study(
        "adh.dta",
        [*ADH.split(), "division"],
        ["IV"],
        "statefip",
        "weights",
        lambda data: data.astype({"division": "category"}),
    ),
    "settler mortality: 64 rows": study(
        "ajr.dta", ["lat_abst"], ["logem4"], rows=lambda data: data[data.baseco == 1]
    ),
    "housing: 50 rows, k = 4": study("housing.csv", ["pcturban"], ["faminc", "region"]),
    "unions: 12 industries": study("nlsw88.dta", ["ttl_exp", "collgrad"], ["union"], "industry"),
    "bishops: one town has 27% of the weight": study(
        "gsz.csv.xz",
        ["altitudine", "escursione"],
        ["bishopcity"],
        weights="population",
        rows=lambda data: data[::8],
    ),
}
UNITS = np.arange(300) // 3
HARD = REAL | {
    "8 of 40 states treated": treated_states(8),
    "4 of 40 states treated": treated_states(4),
    "a lognormal instrument, 200 rows": lognormal(200, 1),
    "the same, one row dominant": outlier(200),
    "4 lognormal instruments, 200 rows": lognormal(200, 4),
    "60 controls, 200 rows, k = 2": drawn(independent(200), 2, controls=60),
    "100 unit effects, 3 periods, k = 2": drawn(independent(300), 2, absorb=UNITS),
    "30 clusters, 8 of their own controls, k = 2": cluster_controls(30, 8, 2),
}
PLAIN = {
    f"{name}, k = {k}": design
    for k in (1, 4)
    for name, design in {
        "200 rows": drawn(independent(200), k),
        "50 clusters": clusters(50, 500, k),
        "20 clusters": clusters(20, 200, k),
        "20 clusters, effects": clusters(20, 200, k, effects=True),
        "20 unequal clusters": clusters(20, 200, k, ratio=7),
        "20 unequal clusters, effects": clusters(20, 200, k, ratio=7, effects=True),
        "100 periods": series(100, k),
    }.items()
}
#: No constant of the method was chosen on these.
FRESH = {
    "10 clusters, k = 6": clusters(10, 200, 6),
    "8 clusters, k = 1": clusters(8, 160, 1),
    "9 clusters, k = 2": clusters(9, 180, 2),
    "14 unequal clusters, k = 3": clusters(14, 280, 3, ratio=12),
    "100 pairs of clusters, pair effects": pairs(100),
    "a lognormal instrument, 3,000 rows": lognormal(3000, 1, sigma=1.0),
    "6 of 30 states treated": treated_states(6, 30, 6),
    "30 controls, 80 rows, k = 3": drawn(independent(80), 3, controls=30),
    "40 clusters, 15 of their own controls": cluster_controls(40, 15, 1, size=4),
    "1,000 rows, k = 4": drawn(independent(1000), 4),
    "150 clusters, k = 1": clusters(150, 750, 1),
    "30 rows, nonrobust, k = 4": drawn(independent(30), 4, cov_type="nonrobust"),
}
COVARIANCES = {
    f"{name}, k = {k}": design
    for k in (1, 3)
    for name, design in {
        "CR2, 20 unequal clusters": clusters(20, 200, k, ratio=7, cov_type="CR2"),
        "EWC, 150 periods": series(150, k, 0.7, "EWC"),
        "hac-panel, 20 units": panel(20, 10, k, "hac-panel"),
        "Driscoll-Kraay, 60 periods": panel(5, 60, k, "hac-groupsum"),
        "two-way, 10 x 30": two_way(10, 30, k),
        "two-way, 25 x 25": two_way(25, 25, k),
        "two-way with effects, 15 x 40": two_way_effects(15, 40, k),
        "Conley, 300 km": spatial(500, k, 300),
        "Conley, 900 km": spatial(500, k, 900),
        "shift-share, 20 sectors": shift_share(300, 20, k),
        "shift-share, 100 sectors": shift_share(500, 100, k),
    }.items()
}
GROUPS = {"hard": HARD, "plain": PLAIN, "fresh": FRESH, "covariances": COVARIANCES}
DESIGNS = {name: design for group in GROUPS.values() for name, design in group.items()}
