"""Covariance estimators. Each sees only scores, a row per observation.

All have the form U' K U: ``reduce`` sums the scores into units U, and ``smooth`` applies the
weights K between units, small-sample factor included.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakiv._errors import CovarianceWarning, WeakIVError, warn
from weakiv._estimation.covariances.options import KERNEL_TYPES, CovarianceOptions
from weakiv._numerics.linalg import RANK_TOLERANCE, group_sums
from weakiv._sample.columns import combine
from weakiv._sample.sample import Dependence

#: A two-way covariance is floored at this share of the sum of its one-way parts.
TWO_WAY_FLOOR = 0.01
_KERNEL_NAMES = {"bartlett": "Bartlett", "parzen": "Parzen", "qs": "quadratic spectral"}


def automatic_lags(periods: int) -> int:
    """The usual rule for the number of lags."""
    return int(4 * (periods / 100) ** (2 / 9))


def kernel_weights(kernel: str, lags: int, distances: np.ndarray) -> np.ndarray:
    """The weight of each distance in time, as in linearmodels with ``bandwidth=lags``."""
    if kernel == "qs" and lags:
        z = 6 * np.pi / 5 * np.maximum(distances, 1) / lags
        return np.where(distances == 0, 1.0, 3 / z**2 * (np.sin(z) / z - np.cos(z)))
    z = np.minimum(distances / (lags + 1), 1)
    if kernel == "parzen":
        return np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
    return 1 - z


@dataclass(frozen=True)
class Lags:
    """Kernel weights between the periods of each series."""

    kernel: str
    lags: int
    order: np.ndarray  # sorts the units by series and then by period
    clock: np.ndarray  # their periods, with the series laid end to end and out of reach
    reach: int

    def smooth(self, units: np.ndarray) -> np.ndarray:
        ordered, clock = units[self.order], self.clock
        if self.reach > 24 and clock[-1] < 64 * len(clock):
            size = 1 << int(clock[-1] + self.reach + 1).bit_length()
            distances = np.minimum(np.arange(size), size - np.arange(size))
            weights = kernel_weights(self.kernel, self.lags, distances) * (distances <= self.reach)
            transfer = np.fft.rfft(weights)
            spectra = (np.fft.rfft(np.bincount(clock, column, size)) for column in ordered.T)
            result = np.column_stack([np.fft.irfft(s * transfer)[clock] for s in spectra])
        else:
            result = ordered.copy()
            for offset in range(1, len(clock)):
                distances = clock[offset:] - clock[:-offset]
                if distances.min() > self.reach:
                    break
                weights = kernel_weights(self.kernel, self.lags, distances)
                weights = (weights * (distances <= self.reach))[:, None]
                result[offset:] += weights * ordered[:-offset]
                result[:-offset] += weights * ordered[offset:]
        ordered[self.order] = result
        return ordered


@dataclass(frozen=True)
class Estimator:
    """A covariance estimator for a given set of rows.

    Attributes
    ----------
    units : array, optional
        The cluster, period or two-way cell of each row. Without it each row is a unit.
    ways : tuple of arrays
        For two-way clustering, the two clusters of each cell.
    counts : tuple of int
        The number of clusters in each dimension, of panels, or of periods.
    """

    options: CovarianceOptions
    nobs: int
    description: str
    units: np.ndarray | None = None
    ways: tuple[np.ndarray, ...] = ()
    lags: Lags | None = None
    counts: tuple[int, ...] = ()

    def reduce(self, scores: np.ndarray) -> np.ndarray:
        """Sum the scores within units."""
        return scores if self.units is None else group_sums(self.units, scores)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """``reduce`` of the row-wise Kronecker product of two matrices."""
        if self.units is not None:
            sums = [np.bincount(self.units, a * b) for a in left.T for b in right.T]
            return np.column_stack(sums)
        return (left.T[:, None] * right.T).reshape(-1, len(left)).T

    def factor(self, regressors: int | None, groups: int = 0) -> float:
        """The small-sample factor after fitting so many regressors; None asks for no factor."""
        if regressors is None or self.options.correction is None:
            return 1.0
        if self.options.correction == "rows":
            return self.nobs / (self.nobs - regressors)
        groups = groups or self.counts[0]
        return groups / (groups - 1) * (self.nobs - 1) / (self.nobs - regressors)

    def _one_way_sum(self, units: np.ndarray, regressors: int | None) -> np.ndarray:
        return np.add(
            *(
                self.factor(regressors, count) * group_sums(way, units)[way]
                for way, count in zip(self.ways, self.counts, strict=True)
            )
        )

    def smooth(self, units: np.ndarray, regressors: int | None) -> np.ndarray:
        """K U."""
        if self.ways:
            own = self.factor(regressors, len(units)) * units
            return self._one_way_sum(units, regressors) - own
        return self.factor(regressors) * (units if self.lags is None else self.lags.smooth(units))

    def covariance(self, units: np.ndarray, regressors: int | None) -> tuple[np.ndarray, bool]:
        """U' K U, and whether it had to be repaired to be positive definite."""
        if self.lags is None and not self.ways:
            return self.factor(regressors) * (units.T @ units), False
        cov = units.T @ self.smooth(units, regressors)
        cov = (cov + cov.T) / 2
        if not self.ways:
            return cov, False
        # Eigenvalues relative to the sum of the one-way matrices do not depend on any units.
        total = units.T @ self._one_way_sum(units, regressors)
        scale = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))
        values, vectors = np.linalg.eigh(total / scale / scale[:, None])
        keep = values > RANK_TOLERANCE * values[-1]
        whitener = vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]
        relative, axes = np.linalg.eigh(whitener.T @ cov @ whitener)
        if keep.all() and relative[0] > 1e-10:
            return cov, False
        root = (vectors[:, keep] * np.sqrt(values[keep]) * scale[:, None]) @ axes
        return (root * np.maximum(relative, TWO_WAY_FLOOR)) @ root.T, True


def warn_repaired(what: str) -> None:
    """Tell the user that a two-way covariance is not the raw estimate."""
    warn(
        f"The two-way clustered covariance of {what} is not positive definite. It was repaired by "
        f"raising its eigenvalues to {TWO_WAY_FLOOR:.0%} of the sum of the two one-way matrices. "
        "Check the results against one-way clustering on the dimension with fewer clusters.",
        CovarianceWarning,
    )


def build_estimator(options: CovarianceOptions, dependence: Dependence, nobs: int) -> Estimator:
    """Combine the options with the cluster ids and periods."""
    if options.kind in KERNEL_TYPES:
        return _kernel_estimator(options, dependence, nobs)
    if options.kind != "cluster":
        return Estimator(options, nobs, options.kind)
    groups = dependence.groups
    counts = tuple(int(g.codes.max()) + 1 for g in groups)
    named = " and ".join(f"{g.name} ({n:,})" for g, n in zip(groups, counts, strict=True))
    if min(counts) < 2:
        raise WeakIVError(f"Clustering by {named} needs at least 2 clusters. Check groups.")
    if len(groups) == 1:
        return Estimator(options, nobs, f"clustered by {named}", groups[0].codes, counts=counts)
    cells = combine(groups[0].codes, groups[1].codes)
    example = np.unique(cells, return_index=True)[1]
    ways = tuple(g.codes[example] for g in groups)
    return Estimator(options, nobs, f"clustered by {named}", cells, ways, counts=counts)


def _kernel_estimator(options: CovarianceOptions, dependence: Dependence, nobs: int) -> Estimator:
    periods = np.arange(nobs) if dependence.periods is None else dependence.periods
    distinct, position = np.unique(periods, return_inverse=True)
    lags = options.maxlags
    if lags is None:
        lags = automatic_lags(len(distinct))
    if len(distinct) < 2 or lags > distinct[-1]:
        raise WeakIVError(
            f"maxlags={lags} needs more periods than the {distinct[-1] + 1} that the data span. "
            "Use fewer lags, or cluster."
        )
    counts: tuple[int, ...] = ()
    units, series = None, np.zeros(nobs, int)
    title = "Newey-West" if options.kernel == "bartlett" else "HAC"
    if options.kind == "hac-groupsum":
        units, periods, series = position, distinct, np.zeros(len(distinct), int)
        title, counts = f"Driscoll-Kraay ({len(distinct):,} periods)", (len(distinct),)
    elif options.kind == "hac-panel":
        series = dependence.groups[0].codes
        counts = (int(series.max()) + 1,)
        title = f"HAC within {dependence.groups[0].name} ({counts[0]:,})"

    order = np.lexsort((periods, series))
    steps, restart = np.diff(periods[order]), np.diff(series[order]) != 0
    repeated = (steps == 0) & ~restart
    if repeated.any():
        assert dependence.time is not None
        period = dependence.time.to_numpy(dtype=object)[order[repeated.argmax()]]
        raise WeakIVError(
            f"Period {period} of time={dependence.time.name!r} has more than one row in a single "
            "series. Remove the duplicate or, for a panel, use cov_type='hac-panel' with the "
            "right groups, or 'hac-groupsum'."
        )
    reach = int(distinct[-1]) if options.kernel == "qs" and lags else lags
    clock = np.concatenate([[0], np.cumsum(np.where(restart | (steps > reach), reach + 1, steps))])
    how = ", automatic" if options.maxlags is None else ""
    description = f"{title}, {_KERNEL_NAMES[options.kernel]} kernel, {lags} lags{how}"
    smoother = Lags(options.kernel, lags, order, clock, reach)
    return Estimator(options, nobs, description, units, lags=smoother, counts=counts)
