"""Settling the rows across every input, and the frozen sample that results."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import check_flag, choose
from weakiv._errors import WeakIVError, counted, listing
from weakiv._sample import columns as col
from weakiv._sample.blocks import Block
from weakiv._sample.formulas import read_part
from weakiv._sample.parts import named_or_given
from weakiv._sample.periods import count_periods
from weakiv._sample.pieces import Columns, Piece, names_of, width
from weakiv._sample.syntax import split_outside_brackets


@dataclass(frozen=True)
class Labels:
    """A column of ids: its name, and codes that are -1 where it is missing."""

    name: str
    codes: np.ndarray


@dataclass(frozen=True)
class Dependence:
    """Cluster ids and periods on the rows in use."""

    groups: tuple[Labels, ...]
    periods: np.ndarray | None
    time: pd.Series | None  # as given, to name a period in a message


@dataclass(frozen=True)
class Sample:
    """The rows that every input has, and what their columns are.

    The columns are the controls, the instruments, the endogenous regressors and the outcome, in
    that order; ``widths`` counts the first three.
    """

    names: tuple[str, ...]
    terms: tuple[str | None, ...]
    widths: tuple[int, int, int]
    intercept: str | None  # its name; it is not among the columns
    weights: np.ndarray | None
    weights_name: str | None
    effects: tuple[Labels, ...]
    dependence: Dependence
    rows: np.ndarray
    total: int
    zero_weights: int
    #: Under frequency weights, how many observations each row stands for.
    frequencies: np.ndarray | None = None
    #: Whether a formula's lags used ``time``, so that the covariance need not.
    lagged: bool = False

    @property
    def observations(self) -> int:
        """The number of rows, each counted as often as its frequency weight says."""
        return len(self.rows) if self.frequencies is None else int(self.frequencies.sum())

    def effect_blocks(self) -> list[Block]:
        """The absorbed effects, unweighted."""
        return [Block.of(effect.codes) for effect in self.effects]

    @property
    def missing(self) -> int:
        return self.total - len(self.rows) - self.zero_weights


class Aligner:
    """Checks that inputs, which are matched by position, describe the same rows."""

    def __init__(self, data: pd.DataFrame | None, total: int | None = None) -> None:
        self.first = "data" if data is not None else "the model's input"
        self.total = len(data) if data is not None else total
        self.index = None if data is None else data.index
        self.index_of = self.first

    def check(self, role: str, series: list[pd.Series]) -> list[pd.Series]:
        for values in series:
            if self.total is None:
                self.first, self.total = role, len(values)
            if len(values) != self.total:
                raise WeakIVError(
                    f"{role} has {len(values):,} rows but {self.first} has {self.total:,}. Give "
                    "every input the same length; rows with missing values are dropped for you."
                )
            index = values.index
            if index.name == col.POSITIONAL:
                continue
            if self.index is None:
                self.index, self.index_of = index, role
            elif not index.equals(self.index) and _same_labels(index, self.index):
                raise WeakIVError(
                    f"{role} has the rows of {self.index_of} in another order. Reindex it to "
                    "match, or pass .to_numpy() to match rows by position."
                )
        return series


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    return first.nlevels == second.nlevels and first.is_unique and bool(first.isin(second).all())


def _read_labels(
    role: str, value: Any, data: pd.DataFrame | None, aligner: Aligner
) -> list[Labels]:
    """Read ``groups`` or ``absorb``: names, arrays, or a sum such as "firm + state^year"."""
    if not isinstance(value, str):
        series = aligner.check(role, named_or_given(role, value, data))
        return [Labels(str(values.name), col.codes(values)) for values in series]
    if data is None:
        raise WeakIVError(f"{role}={value!r} names a column, so pass data= too, or pass an array.")
    if col.is_name(value, data):
        return [Labels(value, col.codes(col.column(data, value, role)))]
    labels = []
    for term in split_outside_brackets(value, "+"):
        names = [
            re.sub(r"^C\((.*)\)$", r"\1", factor.strip()).strip("`")
            for factor in split_outside_brackets(term, "^:")
        ]
        parts = [col.codes(col.column(data, name, role)) for name in names]
        labels.append(Labels(term.strip(), functools.reduce(col.combine, parts)))
    return labels


def _read_single(
    role: str, value: Any, data: pd.DataFrame | None, aligner: Aligner
) -> pd.Series | None:
    """Read ``time`` or ``weights``: one name or one array."""
    if value is None:
        return None
    if isinstance(value, str):
        if data is None:
            raise WeakIVError(f"{role}={value!r} names a column, so pass data= too, or an array.")
        return col.column(data, value, role)
    series = aligner.check(role, named_or_given(role, value, data))
    if len(series) != 1:
        raise WeakIVError(f"{role} must be one column, and {len(series)} were given.")
    return series[0]


def _on_rows(groups: list[Labels], time: pd.Series | None, rows: np.ndarray) -> Dependence:
    """Restrict cluster ids and periods to the rows in use, which must all have them."""
    absent = {g.name: g.codes[rows] < 0 for g in groups}
    if time is not None:
        time = time.iloc[rows]
        absent[str(time.name)] = time.isna().to_numpy()
    for name, mask in absent.items():
        if mask.any():
            raise WeakIVError(
                f"{name!r} is missing in {mask.sum():,} of the model's rows, and those rows are "
                "already settled. Drop them from the data first; IVModel(...) does so itself."
            )
    kept = tuple(Labels(g.name, col.renumber(g.codes[rows])) for g in groups)
    return Dependence(kept, None if time is None else count_periods(time), time)


def read_dependence(
    groups: Any, time: Any, data: pd.DataFrame | None, aligner: Aligner, rows: np.ndarray
) -> Dependence:
    """Read cluster ids and periods for rows that are already settled."""
    labels = _read_labels("groups", groups, data, aligner)
    return _on_rows(labels, _read_single("time", time, data, aligner), rows)


def _read_weights(values: pd.Series, counts_rows: bool) -> np.ndarray:
    weights = col.as_numbers(values)
    if weights is None:
        col.check_not_numbers_as_text(values)
        raise WeakIVError(f"weights={values.name!r} holds text or categories. Pass numbers.")
    bad = (weights < 0) | np.isinf(weights)
    if bad.any():
        raise WeakIVError(
            f"weights={values.name!r} has {counted(bad.sum(), 'negative or infinite value')}, such "
            f"as {weights[bad][0]}. Correct them, or set them to 0 to leave those rows out."
        )
    if counts_rows and (fractions := weights[weights % 1 > 0]).size:
        raise WeakIVError(
            f"Frequency weights count rows, and weights={values.name!r} holds {fractions[0]}. Pass "
            "whole numbers, or use weights_type='aweights'."
        )
    return weights


def build_sample(
    arguments: Mapping[str, Any],
    data: pd.DataFrame | None,
    scope: Mapping[str, Any],
    intercept: Any,
    missing: Any,
    weights_type: Any = "aweights",
) -> tuple[Sample, Columns]:
    """Read y1, y2, X, Z, groups, time, weights and absorb."""
    counts_rows = choose("weights_type", weights_type, {"aweights": False, "fweights": True})
    if counts_rows and arguments["weights"] is None:
        raise WeakIVError("weights_type='fweights' needs weights=, a column of counts.")
    strict = choose("missing", missing, {"drop": False, "raise": True})
    aligner = Aligner(data)
    parts = {role: read_part(role, arguments[role], data, scope) for role in ("y1", "y2", "X", "Z")}
    for role, part in parts.items():
        aligner.check(role, part.series)
    groups, effects = (_read_labels(r, arguments[r], data, aligner) for r in ("groups", "absorb"))
    time, weighted = (_read_single(r, arguments[r], data, aligner) for r in ("time", "weights"))
    weights = None if weighted is None else _read_weights(weighted, counts_rows)
    intercept = check_flag("intercept", intercept) and parts["X"].has_intercept is not False
    # Dummies leave out a reference level whenever something else supplies the constant.
    reduced = {role: intercept or bool(effects) or role == "y2" for role in parts}

    absent = [item for role, part in parts.items() for item in part.missing(reduced[role]).items()]
    absent += [(labels.name, labels.codes < 0) for labels in (*groups, *effects)]
    absent += [(str(s.name), s.isna().to_numpy()) for s in (time,) if s is not None]
    absent += [] if weights is None else [("weights", np.isnan(weights))]
    total = aligner.total or 0
    keep = ~functools.reduce(np.logical_or, (mask for _, mask in absent), np.zeros(total, bool))
    if (strict and not keep.all()) or not keep.any():
        counts = ", ".join(f"{name} ({mask.sum():,})" for name, mask in absent if mask.any())
        if keep.any():
            raise WeakIVError(f"Values are missing in {counts}. Fill them, or use missing='drop'.")
        raise WeakIVError(f"No complete rows are left of {total:,}. Missing: {counts or 'none'}.")
    zero = keep & (weights == 0) if weights is not None else np.zeros(total, bool)
    rows = np.flatnonzero(keep & ~zero)
    if not len(rows):
        raise WeakIVError("Every weight is zero, so no rows are left. Check the weights.")

    built = {role: part.build(rows, reduced[role]) for role, part in parts.items()}
    constant = _take_constant(built["X"])
    _check_roles(built)
    columns = Columns(**{role: tuple(found) for role, found in built.items()})
    _check_finite(columns, rows)
    name = constant or ("Intercept" if intercept else None)
    sample = Sample(
        names=names_of(columns.ordered),
        terms=tuple(piece.term for piece in columns.ordered for _ in piece.names),
        widths=(width(columns.X), width(columns.Z), width(columns.y2)),
        intercept=None if effects else name,
        weights=None if weights is None else weights[rows] / weights[rows].mean(),
        weights_name=None if weighted is None else str(weighted.name),
        effects=tuple(Labels(e.name, col.renumber(e.codes[rows])) for e in effects),
        dependence=_on_rows(groups, time, rows),
        rows=rows,
        total=total,
        zero_weights=int(zero.sum()),
        frequencies=weights[rows] if weights is not None and counts_rows else None,
    )
    return sample, columns


def _take_constant(controls: list[Piece]) -> str | None:
    """Remove from the controls a column of ones that the user added, and return its name."""
    for j, piece in enumerate(controls):
        values = piece.data
        if isinstance(values, np.ndarray) and values[0] == values[-1] == 1 and (values == 1).all():
            return controls.pop(j).names[0]
    return None


def _check_roles(built: dict[str, list[Piece]]) -> None:
    if width(built["y1"]) != 1:
        names = listing(names_of(built["y1"])) or "none"
        raise WeakIVError(f"y1 must be one numeric column, and it gives {names}.")
    if built["y1"][0].term is not None:
        raise WeakIVError(f"The outcome {built['y1'][0].term!r} is categorical. Use numbers.")
    if not built["y2"]:
        raise WeakIVError("There is no endogenous regressor. Name at least one in y2.")
    if not built["Z"]:
        raise WeakIVError("There are no instruments. Name at least one in Z.")
    counts = Counter(names_of(built["y2"]))
    if max(counts.values()) > 1:
        raise WeakIVError(f"y2 has several columns named {counts.most_common(1)[0][0]!r}.")


def _check_finite(columns: Columns, rows: np.ndarray) -> None:
    for piece in columns.ordered:
        values = piece.data.values if isinstance(piece.data, Block) else piece.data
        if values is not None and (bad := ~np.isfinite(values)).any():
            raise WeakIVError(
                f"{piece.term or piece.names[0]!r} is infinite in {counted(bad.sum(), 'row')}, "
                f"first at position {rows[bad.argmax()]} (a log of zero?). Drop those rows or set "
                "them to NaN."
            )
