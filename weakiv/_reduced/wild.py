"""Sign-flip inference: Σ and the null draws at each β0, from per-cluster scores.

The steps are set out in docs/small-samples.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from weakiv._numerics.linalg import group_sums, norms, triangle_of
from weakiv._progress import tick
from weakiv._reduced.form import ReducedForm, Sigma, rotations
from weakiv._reduced.moments import whiten
from weakiv._reduced.nulls import Draws, Flips, Nulls, Setting
from weakiv._storage.state import Stored

#: With the observed pattern this makes 2^13, so no usual α is ever exactly a p-value.
DEFAULT_FLIPS = 2**13 - 1
_SHRINKAGE = 1.5


@dataclass(frozen=True, eq=False)
class Wild(Stored, tag="Wild"):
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
