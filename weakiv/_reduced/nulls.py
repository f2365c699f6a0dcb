"""What an engine is given: a batch of null hypotheses and a source of null draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from weakiv._checks import check_count
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.moments import Moments
from weakiv._reduced.singular import pooled, regular, restrict
from weakiv._storage.state import Stored

MAX_DRAWS = 2**20


@dataclass(frozen=True)
class Draws(Stored, tag="Draws"):
    """How many null draws to use (None for each method's default), and their seed."""

    count: int | None = None
    seed: int = 0


def read_seed(rng: object) -> int:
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


def read_draws(draws: object, rng: object) -> Draws:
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
    scarce: bool = False  # Σ comes from too few clusters for AR to have a minimum worth the name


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
    levels : (batch,), optional
        For each null, the level that a rough p-value must be on the right side of. By default it
        is ``alpha``, which in any case still decides the weight of the PI test.
    """

    setting: Setting
    b: np.ndarray
    moments: Moments
    draws: Draws
    form: Callable[[int], ReducedForm] | None = None
    flips: Callable[[int], Flips] | None = None
    alternatives: Callable[[int], np.ndarray] | None = None
    levels: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.b)

    def decision_levels(self, alpha: float) -> np.ndarray:
        """The level with which each p-value will be compared."""
        return np.full(len(self), alpha) if self.levels is None else self.levels

    def reduced_form(self, i: int) -> ReducedForm:
        assert self.form is not None, "the registry offers such tests to linear models only"
        return self.form(i)


class NullSource(Protocol):
    """Supplies Σ and the null draws at each β0. The ``inference`` option chooses one."""

    @property
    def form(self) -> ReducedForm:
        """A reduced form whose AR(β) is this source's."""

    @property
    def setting(self) -> Setting: ...

    @property
    def structural(self) -> bool:
        """Whether a singular Σ can be taken at its word, and is not merely a short estimate."""

    def nulls(self, b: np.ndarray, draws: Draws) -> Nulls: ...

    def within(self, basis: np.ndarray) -> Self:
        """The source for some orthonormal combinations of the instruments."""

    def without_idle(self, idle: np.ndarray) -> Self:
        """The source without some combinations of the instruments that have no first stage."""

    def as_structural(self) -> Self:
        """The same, with its singular Σ taken at its word."""

    def regularised(self) -> Self:
        """The same, with a Σ that is singular by design made regular for the engines."""

    def describe(self, draws: Draws) -> str:
        """What a summary adds to the name of the inference, if anything."""


@dataclass(frozen=True, eq=False)
class FixedSigma(Stored, tag="FixedSigma"):
    """One Σ for every β0, with normal draws."""

    form: ReducedForm
    df: float | None = None
    scale: float = 1.0
    wishart: bool = False
    structural: bool = False

    @property
    def setting(self) -> Setting:
        form, sigma = self.form, self.form.sigma
        is_regular, reference = (
            sigma.regular or self.structural,
            (self.df, self.scale, self.wishart),
        )
        return Setting(form.k, form.m, True, is_regular, sigma.kronecker, *reference)

    def on(self, form: ReducedForm) -> FixedSigma:
        """The same for fewer instruments. Hotelling's η stays, and so its F gains what k loses."""
        if self.df is None or (self.scale == 1 and not self.wishart):
            return replace(self, form=form)
        df = self.df + self.form.k - form.k
        return replace(self, form=form, df=df, scale=self.scale * df / self.df)

    def within(self, basis: np.ndarray) -> FixedSigma:
        return self.on(restrict(self.form, basis))

    def without_idle(self, idle: np.ndarray) -> FixedSigma:
        return self.on(pooled(self.form, idle))

    def as_structural(self) -> FixedSigma:
        return replace(self, structural=True)

    def regularised(self) -> FixedSigma:
        return replace(self, form=regular(self.form), structural=False) if self.structural else self

    def describe(self, draws: Draws) -> str:
        if self.df is None:
            return ""
        k = self.form.k
        if self.scale == 1:
            return f"with AR/{k} referred to F({k}, {_df(self.df)})"
        return f"with AR referred to Hotelling's F({k}, {_df(self.df)})"

    def nulls(self, b: np.ndarray, draws: Draws) -> Nulls:
        return Nulls(self.setting, b, self.form.moments(b), draws, lambda _: self.form)


AnySource = TypeVar("AnySource", bound=NullSource)


def regularised_form(source: NullSource) -> ReducedForm:
    """The source's reduced form. A Σ that is singular by design is made regular, for searches."""
    return regular(source.form) if source.structural else source.form


def _df(value: float) -> str:
    return f"{value:.1f}".removesuffix(".0")


def batches(source: NullSource, b: np.ndarray, draws: Draws) -> Iterator[Nulls]:
    """The hypotheses b, in batches of bounded memory."""
    size = max(1, min(2048, 2**21 // source.form.sigma.size))
    for start in range(0, len(b), size):
        yield source.nulls(b[start : start + size], draws)
