"""What an engine is given: a batch of null hypotheses and a source of null draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from weakiv._checks import check_count
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.moments import Moments
from weakiv._storage.state import Stored

MAX_DRAWS = 2**20


@dataclass(frozen=True)
class Draws(Stored, tag="Draws"):
    """How many null draws to use (None for each method's default), and their seed."""

    count: int | None = None
    seed: int = 0


def read_seed(rng: Any) -> int:
    """Turn ``rng`` into a seed. A generator is read, not advanced, so calls are repeatable."""
    if rng is None:
        return 0
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        import copy

        return int(np.random.default_rng(copy.deepcopy(rng)).integers(2**63))
    if isinstance(rng, bool) or not isinstance(rng, int | np.integer):
        raise TypeError(f"rng must be an integer seed or a numpy Generator, not {rng!r}.")
    check_count("rng", rng, 0)
    return int(rng)


def read_draws(draws: Any, rng: Any) -> Draws:
    """Check the ``draws`` and ``rng`` arguments."""
    count = None if draws is None else check_count("draws", draws, 16, MAX_DRAWS)
    return Draws(count, read_seed(rng))


@dataclass(frozen=True)
class Setting:
    """What decides which tests apply to a model."""

    k: int
    m: int
    linear: bool = True  # a linear IV model, with a reduced form
    regular: bool = True  # Σ has full rank
    kronecker: bool = False
    df: float | None = None  # denominator degrees of freedom, when AR is referred to F
    scale: float = 1.0  # what AR is multiplied by first, as in Hotelling's F
    wishart: bool = False  # Σ is Wishart, with df + k - 1 degrees of freedom, so LM has an F too


@dataclass(frozen=True)
class Flips:
    """Sign-flip draws of g, the observed pattern left out."""

    g: np.ndarray
    exhaustive: bool


@dataclass(frozen=True)
class Nulls:
    """A batch of null hypotheses.

    Attributes
    ----------
    b : (batch, 1 + m)
        The null values as unit vectors; for a nonlinear model, the parameters themselves.
    form : callable, optional
        (R, Σ) for the hypothesis of a given position, in a linear model.
    flips : callable, optional
        Draws to use in place of normal ones.
    alternatives : callable, optional
        In a nonlinear model, the means that g can have, as rows.
    """

    setting: Setting
    b: np.ndarray
    moments: Moments
    draws: Draws
    form: Callable[[int], ReducedForm] | None = None
    flips: Callable[[int], Flips] | None = None
    alternatives: Callable[[int], np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.b)

    def reduced_form(self, i: int) -> ReducedForm:
        assert self.form is not None, "the registry offers such tests to linear models only"
        return self.form(i)


class Source(Protocol):
    """Supplies Σ and the null draws at each β0. The ``inference`` option chooses one."""

    @property
    def form(self) -> ReducedForm:
        """A reduced form whose AR(β) is this source's."""

    @property
    def setting(self) -> Setting: ...

    def nulls(self, b: np.ndarray, draws: Draws) -> Nulls: ...


@dataclass(frozen=True, eq=False)
class FixedSigma(Stored, tag="FixedSigma"):
    """One Σ for every β0, with normal draws."""

    form: ReducedForm
    df: float | None = None
    scale: float = 1.0
    wishart: bool = False

    @property
    def setting(self) -> Setting:
        form, sigma = self.form, self.form.sigma
        reference = self.df, self.scale, self.wishart
        return Setting(form.k, form.m, True, sigma.regular, sigma.kronecker, *reference)

    def nulls(self, b: np.ndarray, draws: Draws) -> Nulls:
        return Nulls(self.setting, b, self.form.moments(b), draws, lambda _: self.form)


def batches(source: Source, b: np.ndarray, draws: Draws) -> Iterator[Nulls]:
    """The hypotheses b, in batches of bounded memory."""
    size = max(1, min(2048, 2**21 // source.form.sigma.factor.size))
    for start in range(0, len(b), size):
        yield source.nulls(b[start : start + size], draws)
