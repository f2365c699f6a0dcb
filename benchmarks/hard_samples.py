"""Persistent series and skewed outcomes, for the size study.

A design maps a generator to the arguments of IVModel and the true coefficient. Those built on real
data read them from WEAKIV_DATA.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats


def autoregressive(rng, root, periods, *columns):
    """Stationary, with unit variance, along the first axis."""
    scale = np.r_[1.0, np.full(periods - 1, np.sqrt(1 - root**2))]
    shocks = (rng.standard_normal((*columns, periods)) * scale).T
    return signal.lfilter([1], [1, -root], shocks, axis=0)


def lognormal(normal, sigma=1.0):
    """With mean 0 and variance 1. A sigma of 0 leaves the values normal."""
    if not sigma:
        return normal
    return np.expm1(sigma * normal - sigma**2 / 2) / np.sqrt(np.expm1(sigma**2))


def model(Z, u, v, strength, **arguments):
    """No effect, endogeneity 0.5, and a first stage with n π'π = strength."""
    Z = np.reshape(Z, (len(u), -1))
    first_stage = ((Z - Z.mean(0)) / Z.std(0)).sum(axis=1) * np.sqrt(strength / Z.size)
    return {"y1": u, "y2": first_stage + u / 2 + v * 0.75**0.5, "Z": Z, **arguments}, 0.0


@cache
def data(name):
    path = Path(os.environ["WEAKIV_DATA"], name)
    return (
        pd.read_csv(path, sep="\t", na_values=".").dropna() if "yogo" in name else pd.read_csv(path)
    )


def persistent(periods, instrument, errors, k=1, sigma=0.0, **options):
    def design(rng):
        Z = autoregressive(rng, instrument, periods, k)
        u, v = lognormal(autoregressive(rng, errors, periods, 2), sigma).T
        return model(Z, u, v, 300, **{"cov_type": "HAC"} | options)

    return design


def overlapping(periods, instrument, span):
    """Errors that sum the shocks of several periods, as returns over long horizons do."""

    def design(rng):
        shocks = rng.standard_normal(periods + span - 1)
        u = np.lib.stride_tricks.sliding_window_view(shocks, span).sum(axis=1) / span**0.5
        Z = autoregressive(rng, instrument, periods)
        return model(Z, u, rng.standard_normal(periods), 300, maxlags=span)

    return design


def feedback(periods, root, correlation):
    """Errors that move with the instrument's next innovation, as in Stambaugh (1999)."""

    def design(rng):
        z, (own, v) = autoregressive(rng, root, periods + 1), rng.standard_normal((2, periods))
        news = (z[1:] - root * z[:-1]) / np.sqrt(1 - root**2)
        u = correlation * news + np.sqrt(1 - correlation**2) * own
        return model(z[:-1], u, v, 300, cov_type="HAC")

    return design


def projection(periods, root, horizon, lags=4, **options):
    """One horizon of a lag-augmented local projection, with a shock in every period."""

    def design(rng):
        z, u, v = rng.standard_normal((3, periods + 50))
        d = z + 0.7 * u + v
        frame = pd.DataFrame({"y": signal.lfilter([1], [1, -root], d / 2 + u), "d": d, "z": z})
        past = [frame.shift(lag).to_numpy() for lag in range(1, lags + 1)]
        rows = slice(50 + lags, periods + 50 - horizon)
        y1, X = frame.y.shift(-horizon).to_numpy()[rows], np.hstack(past)[rows]
        return {"y1": y1, "y2": d[rows], "X": X, "Z": z[rows], **options}, root**horizon / 2

    return design


def common_shocks(units, periods, root, k=1):
    """A panel with unit effects and a persistent common shock, under Driscoll-Kraay errors."""
    time, unit = np.divmod(np.arange(units * periods), units)

    def design(rng):
        shared = (
            rng.standard_normal((units, k + 2))[unit]
            + autoregressive(rng, root, periods, k + 2)[time]
        )
        parts = shared / 2**0.5 + rng.standard_normal(shared.shape)
        u, v = parts[:, k:].T / 2**0.5
        return model(parts[:, :k], u, v, 1000, absorb=unit, time=time, cov_type="hac-groupsum")

    return design


INSTRUMENTS = ["z1", "z2", "z3", "z4"]


def euler(country, strength=1.0):
    """Yogo's (2004) instruments and first stage, with his AR(1) innovations under random signs."""

    @cache
    def fitted():
        frame = data(f"yogo/{country}Q.txt")
        Z, Y = frame[INSTRUMENTS].to_numpy(), frame[["dc", "rrf"]].to_numpy()
        explained = (Z - Z.mean(0)) @ np.linalg.lstsq(Z - Z.mean(0), Y)[0]
        errors = (Y - Y.mean(0) - explained).T
        lags = [[1, -(e[1:] @ e[:-1]) / (e @ e)] for e in errors]
        shocks = [signal.lfilter(lag, [1], e) for lag, e in zip(lags, errors, strict=True)]
        return Z, explained[:, 1], list(zip(lags, shocks, strict=True))

    def design(rng):
        Z, first_stage, errors = fitted()
        signs = rng.choice([-1.0, 1.0], len(Z))
        u, v = (signal.lfilter([1], lag, signs * shocks) for lag, shocks in errors)
        return {"y1": u, "y2": strength * first_stage + v, "Z": Z, "maxlags": 4}, 0.0

    return design


def shifted_series(country, name):
    """Yogo's instruments, with a real series for errors, turned far around a circle of time."""

    def design(rng):
        frame = data(f"yogo/{country}Q.txt")
        series, n = stats.zscore(frame[name].to_numpy()), len(frame)
        u = np.roll(series if rng.random() < 0.5 else series[::-1], rng.integers(40, n - 40))
        return model(frame[INSTRUMENTS].to_numpy(), u, rng.standard_normal(n), 300, cov_type="HAC")

    return design


def arms(units, size, k):
    """Dummies for k arms of so many units. The rest are controls."""
    return np.equal.outer(np.arange(units) // size, np.arange(k)) * 1.0


def rare(rows, offered, mean, k=1, counts=False):
    """A binary treatment with no effect on a binary outcome, or on overdispersed counts."""
    Z = arms(rows, offered, k)

    def design(rng):
        risk, taste, x = rng.standard_normal((3, rows))
        d = risk / 2 + taste * 0.75**0.5 + 1.2 * Z.sum(axis=1) > 0.8
        y = rng.poisson(mean * np.exp(1.2 * risk - 0.72)) if counts else risk > stats.norm.isf(mean)
        return {"y1": 1.0 * y, "y2": 1.0 * d, "X": x, "Z": Z}, 0.0

    return design


def earnings(rows, offered=None, k=1, sigma=1.0, spread=1.0):
    """A lognormal outcome, whose deviation is `spread` times as large for those who are offered.

    Without an offer the instrument is lognormal, and the deviation is its power `spread` - 1.
    """

    def design(rng):
        Z = arms(rows, offered, k) if offered else rng.lognormal(size=(rows, k))
        scale = np.where(Z.any(axis=1), spread, 1) if offered else Z[:, 0] ** (spread - 1)
        u, v, x = rng.standard_normal((3, rows))
        u = scale * lognormal(u, sigma)
        return model(Z, u / u.std(), v, 100, X=x)

    return design


def cluster_trial(clusters, treated, sigma=1.0, sizes=10):
    """Half of the errors' variance is common to a cluster, and both halves are lognormal."""
    ids = np.repeat(np.arange(clusters), sizes)

    def design(rng):
        common, own = rng.standard_normal((2, clusters))[:, ids], rng.standard_normal((3, len(ids)))
        u, v = lognormal(common[0], sigma) + lognormal(own[0], sigma), common[1] + own[1]
        Z = rng.permutation(arms(clusters, treated, 1))[ids]
        return model(Z, u / 2**0.5, v / 2**0.5, 600, X=own[2], groups=ids)

    return design


def resampled(name, y1, y2, X, Z, size, groups=None, weights=None):
    """Draws rows or clusters from a study, whose own 2SLS estimate is then the truth."""

    @cache
    def population():
        frame = data(name).dropna(subset=[y1, y2, *X, Z]).reset_index(drop=True)
        w = frame[weights].to_numpy(float) if weights else np.ones(len(frame))
        exogenous, regressors = (
            frame[[last, *X]].assign(one=1).to_numpy(float) for last in (Z, y2)
        )
        weighted = exogenous.T * w
        truth = np.linalg.solve(weighted @ regressors, weighted @ frame[y1].to_numpy())[0]
        members = frame.groupby(groups or frame.index).indices.values()
        return frame[[y1, y2, Z, *X]].to_numpy(float), w, list(members), truth

    def design(rng):
        columns, w, members, truth = population()
        drawn = [members[j] for j in rng.integers(len(members), size=size)]
        rows, ids = np.concatenate(drawn), np.repeat(np.arange(size), [len(m) for m in drawn])
        found = dict(zip(("y1", "y2", "Z"), columns[rows].T, strict=False))
        options = {"groups": ids} if groups else {"weights": w[rows] if weights else None}
        return {**found, "X": columns[rows, 3:], **options}, truth

    return design


def two_regressors(rows, strengths, k=4):
    """Heteroskedastic errors. The first regressor's coefficient is tested."""

    def design(rng):
        Z, errors = rng.standard_normal((rows, k)), rng.standard_normal((rows, 3))
        u = errors[:, 0] * np.sqrt((1 + Z[:, 0] ** 2) / 2)
        y2 = Z[:, :2] * np.sqrt(np.divide(strengths, rows)) + 0.6 * u[:, None] + 0.8 * errors[:, 1:]
        return {"y1": u, "y2": pd.DataFrame(y2, columns=["first", "second"]), "Z": Z}, 0.0

    return design


RUEDA = "rueda.csv", "e_vote_buying", "lm_pob_mesa", ["lpopulation", "lpotencial"], "lz_pob_mesa_f"
BISHOPS = (
    "gsz.csv.xz",
    "totassoc_p",
    "libero_comune_allnord",
    ["altitudine", "escursione"],
    "bishopcity",
)
SERIES = {
    "Yogo's Australia": euler("AUL"),
    "Yogo's Canada": euler("CAN"),
    "Yogo's United States": euler("USA"),
    "Yogo's United States, irrelevant instruments": euler("USA", 0),
    "roots 0.9 and 0.8, 200 periods": persistent(200, 0.9, 0.8),
    "roots 0.9 and 0.9, 200 periods": persistent(200, 0.9, 0.9),
    "roots 0.98 and 0.9, 200 periods": persistent(200, 0.98, 0.9),
    "roots 0.95 and 0.9, 500 periods": persistent(500, 0.95, 0.9),
    "roots 0.95 and 0.9, 200 periods, k = 3": persistent(200, 0.95, 0.9, k=3),
    "12 overlapping periods of 360": overlapping(360, 0.98, 12),
    "Driscoll-Kraay, root 0.8, 40 periods": common_shocks(20, 40, 0.8),
    "projection, root 0.98, horizon 16 of 160": projection(160, 0.98, 16),
    "errors feed back, root 0.98": feedback(200, 0.98, -0.9),
    "Yogo's United States, real rate for errors": shifted_series("USA", "rrf"),
}
SKEWED = {
    "3% outcome, 50 of 1,000 offered": rare(1000, 50, 0.03),
    "counts, 30 of 300 offered": rare(300, 30, 0.5, counts=True),
    "lognormal, 20 of 200 offered": earnings(200, 20),
    "lognormal, 20 of 200, twice the spread": earnings(200, 20, spread=2),
    "lognormal, 50 of 500 offered": earnings(500, 50),
    "lognormal outcome and instrument": earnings(300, spread=1.5),
    "lognormal, 6 of 30 clusters": cluster_trial(30, 6),
    "Rueda, 40 municipalities": resampled(*RUEDA, 40, groups="muni_code"),
    "8% outcome, 3 arms of 60": rare(600, 60, 0.08, k=3),
    "lognormal, 3 arms of 60": earnings(600, 60, k=3),
    "bishops, 1,000 weighted towns": resampled(*BISHOPS, 1000, weights="population"),
}
#: No constant of the method was chosen on these.
UNTUNED = {
    "Yogo's Japan": euler("JAP"),
    "Yogo's Sweden, half the first stage": euler("SWD", 0.5),
    "roots 0.8 and 0.7, 80 periods, k = 2": persistent(80, 0.8, 0.7, k=2),
    "roots 0.95 and 0.95, 300 periods": persistent(300, 0.95, 0.95),
    "roots 0.9 and 0.8, lognormal, 150 periods": persistent(150, 0.9, 0.8, sigma=0.7),
    "roots 0.9 and 0.85, EWC, 250 periods": persistent(250, 0.9, 0.85, cov_type="EWC"),
    "roots 0.7 and -0.5, 120 periods": persistent(120, 0.7, -0.5),
    "4 overlapping periods of 160": overlapping(160, 0.9, 4),
    "Driscoll-Kraay, root 0.6, 30 periods, k = 2": common_shocks(10, 30, 0.6, k=2),
    "projection, root 1, horizon 20 of 300": projection(300, 1.0, 20, lags=2),
    "projection, root 0.9, horizon 8 of 120, Newey-West": projection(120, 0.9, 8, maxlags=9),
    "errors feed back, root 0.95": feedback(120, 0.95, 0.8),
    "5% outcome, 40 of 600 offered": rare(600, 40, 0.05),
    "counts, 25 of 500 offered": rare(500, 25, 1.0, counts=True),
    "very lognormal, 60 of 400 offered": earnings(400, 60, sigma=1.4, spread=1.3),
    "lognormal, 2 arms of 30": earnings(400, 30, k=2, spread=1.5),
    "lognormal, 10 of 60 unequal clusters": cluster_trial(60, 10, 1.2, 2 + np.arange(60) % 14),
    "Rueda, 70 municipalities": resampled(*RUEDA, 70, groups="muni_code"),
}
GROUPS = {"series": SERIES, "skewed": SKEWED, "untuned": UNTUNED}
DESIGNS = {name: design for group in GROUPS.values() for name, design in group.items()}
