"""Sign-flip inference: Σ and the null draws at each β0, from per-cluster scores.

The steps are set out in docs/small-samples.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from weakiv._errors import SingularCovarianceError, WeakIVError
from weakiv._numerics.linalg import RANK_TOLERANCE, norms, triangle_of
from weakiv._progress import tick
from weakiv._reduced.covariance import Estimator, automatic_lags, group_sums
from weakiv._reduced.estimate import Scores
from weakiv._reduced.form import ReducedForm, Sigma, Stored, rotations
from weakiv._reduced.moments import whiten
from weakiv._reduced.nulls import Draws, Flips, Nulls, Setting

#: With the observed pattern this makes 2^13, so no usual α is ever exactly a p-value.
DEFAULT_FLIPS = 2**13 - 1
_SHRINKAGE = 1.5


def pseudo_cluster_count(periods: int, k: int, lags: int) -> int:
    """How many cosine pseudo-clusters stand in for a kernel with this many lags."""
    lags = max(lags, automatic_lags(periods))  # more pseudo-clusters than that over-reject
    return min(periods, max(round(periods / (lags + 1)), 2 * k + 6, 12))


def _cosine_sums(values: np.ndarray, count: int) -> np.ndarray:
    """sqrt(n/B) C_B' C_n[:B] times the rows of ``values``, with C the orthonormal DCT-II."""
    from scipy import fft

    low = fft.dct(values, axis=0, norm="ortho")[:count]
    return fft.idct(low, axis=0, norm="ortho") * (len(values) / count) ** 0.5


@dataclass(frozen=True, eq=False)
class Wild(Stored):
    """Per-cluster scores, in an order that depends on neither the ids nor the order of rows.

    Attributes
    ----------
    scores : (G, 1 + m, k)
        Z_g'Y_g.
    blocks : (G, k, k), optional
        H_g = Z_g'Z_g.
    rows, members : arrays, optional
        Z and the cluster of each row: H_g in less room, when clusters are tiny.
    """

    form: ReducedForm
    scores: np.ndarray
    blocks: np.ndarray | None
    rows: np.ndarray | None
    members: np.ndarray | None
    unit: str

    @property
    def setting(self) -> Setting:
        count, columns, k = self.scores.shape
        regular = self.form.sigma.regular and count > columns * k
        return Setting(k, columns - 1, True, regular)

    def _fitted(self, pi: np.ndarray) -> np.ndarray:
        """H_g π for every cluster, as (G, m, k)."""
        if self.blocks is not None:
            return (self.blocks.reshape(-1, len(pi)) @ pi).reshape(len(self.scores), len(pi), -1).mT
        assert self.rows is not None and self.members is not None
        each = (self.rows @ pi)[:, :, None] * self.rows[:, None]
        if len(each) > len(self.scores):
            each = group_sums(self.members, each.reshape(len(each), -1))
        return each.reshape(len(self.scores), -1, len(pi))

    def _weighted(self, w: np.ndarray) -> np.ndarray:
        """Σ w_g H_g."""
        if self.blocks is not None:
            return np.tensordot(w, self.blocks, 1)
        assert self.rows is not None and self.members is not None
        return (self.rows.T * w[self.members]) @ self.rows

    def factor(self, turn: np.ndarray) -> np.ndarray:
        """A factor of Σ at one null, in the coordinates ``turn`` whose first row is b."""
        count, columns, k = self.scores.shape
        turned = (turn @ self.scores.swapaxes(0, 1).reshape(columns, -1)).reshape(columns, count, k)
        a, b = turned[0], turned[1:].swapaxes(0, 1)
        basis = np.linalg.qr(a)[0]
        w = 1 - basis @ basis.sum(axis=0)
        # Step 1: the first stage, estimated under the null.
        pi = np.linalg.lstsq(self._weighted(w), np.tensordot(w, b, 1).T, rcond=1e-12)[0]
        fitted = self._fitted(pi)
        # Step 2: shrink it by how precisely it is known.
        rest = (b - fitted).reshape(count, -1)
        rest = triangle_of(rest - basis @ (basis.T @ rest))
        shrink = 0.0
        if count > columns * k + 2 and abs(np.diag(rest)).min() > 1e-12 * abs(rest).max():
            precision = float(norms(np.linalg.solve(rest.T, pi.T.ravel()))) ** 2
            r = precision * w.mean() * (count - columns * k - 2) / count
            shrink = max(0.0, 1 - _SHRINKAGE * pi.size / r) if r > 0 else 0.0
        # Step 3: Σ from the scores that are left.
        scores = np.hstack([a, (b - shrink * fitted).reshape(count, -1)])
        return triangle_of(scores).reshape(-1, columns, k)

    @cached_property
    def _sums(self) -> dict[Draws, tuple[np.ndarray, bool]]:
        return {}

    def flipped(self, draws: Draws) -> tuple[np.ndarray, bool]:
        """Σ ±Z_g'Y_g for each pattern of signs, and whether those are all the other patterns."""
        if draws not in self._sums:
            count, wanted = len(self.scores), draws.count or DEFAULT_FLIPS
            flat = self.scores.reshape(count, -1)
            exhaustive = count < 40 and 2**count <= wanted + 1
            total = 2**count - 1 if exhaustive else wanted
            rng, sums = np.random.default_rng(draws.seed), np.empty((total, flat.shape[1]))
            step = max(1, 2**22 // count)
            for start in range(0, total, step):
                size = min(step, total - start)
                bits: np.ndarray
                if exhaustive:
                    bits = np.arange(start + 1, start + size + 1)[:, None] >> np.arange(count) & 1
                else:
                    octets = rng.integers(256, size=(size, -(-count // 8)), dtype=np.uint8)
                    bits = np.unpackbits(octets, axis=1, count=count)
                sums[start : start + size] = flat.sum(axis=0) - 2 * (bits.astype(float) @ flat)
                tick()
            self._sums.clear()
            self._sums[draws] = sums, exhaustive
        return self._sums[draws]

    @cached_property
    def _latest(self) -> dict[tuple[bytes, Draws], Nulls]:
        return {}

    def nulls(self, b: np.ndarray, draws: Draws) -> Nulls:
        """The latest batch is kept, because one method after another asks for the same."""
        key = (b.tobytes(), draws)
        found = self._latest.get(key) or self._nulls(b, draws)
        self._latest.clear()
        self._latest[key] = found
        return found

    def _nulls(self, b: np.ndarray, draws: Draws) -> Nulls:
        turns, form = rotations(b), self.form
        factors = np.array([self.factor(turn) for turn in turns])
        moments = whiten(turns @ form.R, factors)

        @lru_cache(maxsize=1)
        def form_at(i: int) -> ReducedForm:
            return ReducedForm(form.R, Sigma(turns[i].T @ factors[i]), form.coordinates)

        def flips_at(i: int) -> Flips:
            sums, exhaustive = self.flipped(draws)
            return Flips(sums @ np.kron(b[i, :, None], moments.whitener[i].T), exhaustive)

        return Nulls(self.setting, b, moments, draws, form_at, flips_at)


def build_wild(scores: Scores, estimator: Estimator) -> Wild:
    """Aggregate the rows into clusters, or into cosine pseudo-clusters."""
    kind, Z = estimator.options.kind, scores.instruments
    if kind in ("nonrobust", "hac-panel") or estimator.ways:
        name = "two-way clusters" if estimator.ways else f"cov_type={kind!r}"
        raise WeakIVError(
            f"inference='wild' cannot serve {name}: it flips the signs of independent rows, "
            "one-way clusters, or stretches of time. Use 'HC1', 'cluster' with one groups column, "
            "'HAC' or 'hac-groupsum', or use inference='null-imposed'."
        )
    (n, k), columns = Z.shape, len(scores.R)
    units = estimator.products(scores.outcomes, Z)
    blocks = rows = members = None
    unit = "clusters" if kind == "cluster" else "rows"
    if estimator.lags is not None:
        order = estimator.lags.order
        count = pseudo_cluster_count(len(order), k, estimator.lags.lags)
        units, unit = _cosine_sums(units[order], count), "cosine pseudo-clusters"
        squares = [_cosine_sums(estimator.products(z[:, None], Z)[order], count) for z in Z.T]
        blocks = np.stack(squares, axis=1)
    else:
        size, tiebreak = norms(units[:, -k:]), norms(units[:, :k])
        order = np.lexsort((tiebreak, np.round(size / size.max(), 9)))
        units = units[order]
        if estimator.units is not None and len(units) * k <= 4 * n:
            blocks = estimator.products(Z, Z)[order].reshape(-1, k, k)
        elif len(units) == n and estimator.units is None:
            rows, members = Z[order], np.arange(n)
        else:
            members = np.argsort(order)[estimator.units]
            rows, members = Z[np.argsort(members, kind="stable")], np.sort(members)
    if len(units) <= k:
        raise SingularCovarianceError(f"There are {len(units)} {unit} for {k} instruments.")

    _, singular, axes = np.linalg.svd(triangle_of(units), full_matrices=False)
    factor = (singular[:, None] * axes)[singular > RANK_TOLERANCE**0.75 * singular[0]]
    form = ReducedForm(scores.R, Sigma(factor.reshape(-1, columns, k)), scores.coordinates)
    return Wild(form, units.reshape(-1, columns, k), blocks, rows, members, unit)
