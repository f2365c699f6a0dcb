"""The table of the draws' statistics at each node, and the calibration that it gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from weakiv._errors import WeakIVWarning, warn
from weakiv._inference.bootstrap.corrections import Corrections
from weakiv._inference.bootstrap.nodes import Nodes
from weakiv._inference.bootstrap.resampler import Resampler
from weakiv._inference.bootstrap.statistics import (
    ReferenceTest,
    draw_scores,
    draw_statistics,
)
from weakiv._numerics.chisq import TINY
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.moments import whiten
from weakiv._reduced.nulls import Draws
from weakiv._reduced.singular import regular
from weakiv._storage.state import State, Stored

#: Tables for so many choices of ``draws`` and ``rng`` are kept, beside the default one.
_KEPT = 4
#: Covariances of draws are gathered until they hold this many numbers, and factorised together.
_BATCH = 2**18
#: A statistic is held under this, which single precision can store.
_LARGEST = 1e30


def _null_model(form: ReducedForm, nodes: Nodes, node: int) -> tuple[np.ndarray, np.ndarray]:
    """The turn of one node, and the mean of the draws' coefficients there.

    The moments have mean zero. The first stage is the one estimated under the null, shrunk so that
    its noise does not pass for strength.
    """
    point, k = nodes.points[node], form.k
    turn = np.vstack([point, np.linalg.svd(point[None])[2][1:]])
    if k == form.m:
        return turn, np.zeros(k)
    columns = turn @ nodes.axes.T
    moments = whiten((columns @ form.R)[None], (columns @ form.sigma.factor)[None])
    strongest_first = np.linalg.svd(moments.D[0], full_matrices=False)[0].T
    turn[1:] = strongest_first @ turn[1:]
    D, noise = strongest_first @ moments.D[0], strongest_first @ moments.noise[0]
    strength = [
        np.square(np.linalg.lstsq(noise[:, j].T, D[j], rcond=None)[0]).sum() for j in range(form.m)
    ]
    shrunk = D * np.sqrt(np.maximum(1 - k / np.maximum(strength, TINY), 0))[:, None]
    return turn, np.append(np.zeros(k), np.linalg.solve(moments.whitener[0], shrunk.T).T)


def _statistics(
    chunks: Iterable[tuple[int, np.ndarray, np.ndarray]], means: Sequence[np.ndarray], k: int
) -> list[np.ndarray]:
    """Each node's statistics, from the chunks of draws that a resampler yields."""
    found: list[list[np.ndarray]] = [[] for _ in means]
    held: list[tuple[int, np.ndarray, np.ndarray]] = []

    def flush() -> None:
        places, values, covs = zip(*held, strict=True)
        statistics = draw_statistics(np.hstack(values), np.concatenate(covs, axis=-1), k)
        ends = np.cumsum([part.shape[-1] for part in values])[:-1]
        for place, part in zip(places, np.split(statistics, ends, axis=1), strict=True):
            found[place].append(part)
        held.clear()

    for place, values, cov in chunks:
        if len(held) * cov.size >= _BATCH:
            flush()
        held.append((place, values + means[place][:, None], cov))
    flush()
    return [np.minimum(np.hstack(parts), _LARGEST).astype(np.float32) for parts in found]


@dataclass(eq=False)
class Calibration(Stored, tag="BootstrapCalibration"):
    """The draws' statistics at the nodes. They are computed when first needed, and hold no rows.

    Attributes
    ----------
    form
        The reduced form of the data.
    resampled : str
        What is resampled, in words.
    default_draws : int
        The number of draws unless the user gives one.
    tables : dict
        By the draws and then by the node, what ``draw_statistics`` returns.
    resampler : callable, optional
        Makes the draws from the rows. Stored results have none.
    """

    form: ReducedForm
    nodes: Nodes
    corrections: Corrections
    resampled: str
    default_draws: int
    tables: dict[Draws, dict[int, np.ndarray]] = field(default_factory=dict)
    resampler: Callable[[], Resampler] | None = None

    def __post_init__(self) -> None:
        self._sorted: dict[tuple[Draws, ReferenceTest, int], np.ndarray] = {}

    def _state(self) -> State:
        for draws in {self.resolve(Draws()), *self.tables}:
            self._fill(draws, np.arange(len(self.nodes.points)))
        state = super()._state()
        del state["resampler"]
        return state

    def resolve(self, draws: Draws) -> Draws:
        """The draws that will be used when these are asked for."""
        asked = Draws(draws.count or self.default_draws, draws.seed)
        if self.resampler is not None or asked in self.tables:
            return asked
        warn(
            f"These results were stored without their rows, so they use the {self.default_draws:,} "
            "bootstrap draws stored with them. Refit the model for other draws or another rng.",
            WeakIVWarning,
        )
        return Draws(self.default_draws)

    def _fill(self, draws: Draws, needed: np.ndarray) -> dict[int, np.ndarray]:
        if draws not in self.tables and len(self.tables) > _KEPT:
            del self.tables[next(d for d in self.tables if d != Draws(self.default_draws))]
            self._sorted.clear()
        table = self.tables.setdefault(draws, {})
        if missing := sorted(set(needed.ravel().tolist()) - set(table)):
            assert self.resampler is not None, "stored tables are whole"
            resampler, form = self.resampler(), regular(self.form)
            if resampler.serves_all_nodes:
                missing = sorted(set(range(len(self.nodes.points))) - set(table))
            turns, means = zip(*(_null_model(form, self.nodes, j) for j in missing), strict=True)
            found = _statistics(resampler.draw(turns, draws), means, form.k)
            table.update(zip(missing, found, strict=True))
        return table

    def scores(
        self, nodes: np.ndarray, reference: ReferenceTest, draws: Draws
    ) -> dict[int, np.ndarray]:
        """By node, the normal scores of the draws' usual p-values, the largest first."""
        table, found = self._fill(draws, nodes), {}
        for node in set(nodes.ravel().tolist()):
            if (draws, reference, node) not in self._sorted:
                scores = draw_scores(table[node], reference, self.form.k, self.form.m)
                self._sorted[draws, reference, node] = self.corrections.applied(
                    np.sort(scores)[::-1], node
                )
            found[node] = self._sorted[draws, reference, node]
        return found
