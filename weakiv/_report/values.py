"""What a report is given. Results gather these, and a report never asks for anything more.

The protocols describe frozen values of the stage above, which are handed over as they are.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias


@dataclass(frozen=True, match_args=False)
class Accepted(Protocol):
    """A confidence set."""

    intervals: tuple[tuple[float, float], ...]
    method: str
    alpha: float
    param: str
    assumption: str | None
    touches_bounds: bool


@dataclass(frozen=True, match_args=False)
class Tested(Protocol):
    """A test of one null value."""

    method: str
    statistic: float
    pvalue: float | None
    pvalue_error: float
    assumption: str | None
    smallest_pvalue: float | None


@dataclass(frozen=True, match_args=False)
class Sample(Protocol):
    """What a fit remembers of its rows."""

    nobs: int
    missing: int
    zero_weights: int
    weights: str | None
    effects: tuple[tuple[str, int], ...]
    singletons: int
    controls: int
    dropped: tuple[str, ...]
    reference_levels: int
    cov_type: str
    covariance: str
    clusters: tuple[int, ...]
    repaired: bool
    inference: str
    small_sample: str | None
    choice: str | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Estimate:
    """A coefficient. ``error`` is NaN where there is none."""

    name: str
    value: float
    error: float
    equation: str | None = None  # whose first stage it is in, if there are several


@dataclass(frozen=True)
class Check:
    """A diagnostic statistic. ``df`` and ``pvalue`` are NaN where it has no reference."""

    statistic: float
    df: float
    pvalue: float


@dataclass(frozen=True)
class TestRow:
    """A test with its set or, if ``test`` is None, the ``reason`` that there is none.

    ``same`` names the other tests that were asked for and are this one in this model.
    """

    __test__ = False  # not a test case, whatever pytest makes of the name

    label: str
    test: Tested | None
    accepted: Accepted | None = None
    reason: str | None = None
    starred: bool = False
    same: tuple[str, ...] = ()


@dataclass(frozen=True)
class Tests:
    """The tests of a null value: ``joint`` ones, and ``single`` ones by the coefficient's name."""

    __test__ = False

    null: Mapping[str, float]
    alpha: float
    joint: Sequence[TestRow]
    single: Mapping[str, Sequence[TestRow]]

    @property
    def rows(self) -> list[TestRow]:
        return [*self.joint, *(row for rows in self.single.values() for row in rows)]

    @property
    def sets(self) -> list[Accepted]:
        return [row.accepted for row in self.rows if row.accepted is not None]


@dataclass(frozen=True)
class Strength:
    """The first stage, and what to make of it.

    Each heading has a value per regressor, or one for them all.
    ``strong`` is None where there is no critical value. ``verdict`` is in whole sentences.
    """

    columns: Mapping[str, Sequence[float]]
    strong: bool | None = None
    verdict: str | None = None


@dataclass(frozen=True)
class Headline:
    """The usual estimates of the endogenous coefficients, with their usual inference."""

    estimator: str
    estimates: Sequence[Estimate]
    use_t: bool = False
    pvalues: Sequence[float] = ()
    intervals: Sequence[Accepted | None] = ()


@dataclass(frozen=True)
class Fit:
    """A fitted linear model. ``checks`` go by their names in ``IVResults.diagnostics``."""

    outcome: str
    instruments: int
    sample: Sample | None
    headlines: Sequence[Headline]
    checks: Mapping[str, Check]

    @property
    def headline(self) -> Headline:
        return self.headlines[0]

    @property
    def regressors(self) -> list[str]:
        return [estimate.name for estimate in self.headline.estimates]


#: A statistic in a table: text, names, a number, a test, a number per name, or coefficients.
Statistic: TypeAlias = str | tuple[str, ...] | float | Check | dict[str, float] | list[Estimate]


@dataclass(frozen=True)
class Column:
    """One model in a table. ``sets`` go by regressor and then by test; text says why not."""

    fit: Fit
    controls: Sequence[Estimate]
    sets: Mapping[str, Mapping[str, Accepted | str]]
    statistics: Mapping[str, Statistic]
    offered: Sequence[str]  # the statistics that it has, whether or not they were asked for
    lost: Sequence[str]  # those that were asked for, and need a refit
