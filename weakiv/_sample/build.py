"""Reading every input of a linear model, and settling the rows across them."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from weakiv._checks import check_flag, choose
from weakiv._errors import WeakIVError, counted, listing
from weakiv._sample import columns as col
from weakiv._sample.align import Aligner
from weakiv._sample.design_matrix import (
    ColumnGroup,
    DesignMatrix,
    names_of,
    width,
)
from weakiv._sample.fixed_effects import slopes
from weakiv._sample.formula.transforms import Context
from weakiv._sample.labels import read_effects, read_labels
from weakiv._sample.lags import Timeline
from weakiv._sample.partial import is_explained
from weakiv._sample.parts import Absence, any_absent, read_part
from weakiv._sample.sample import Sample, dependence_on, read_single
from weakiv._sample.sparse_dummies import SparseDummies


def read_timeline(time: object, panel: object, data: pd.DataFrame) -> Timeline:
    """The place of every row of the data, from the arguments ``time`` and ``panel``."""
    aligner = Aligner(data)
    periods = read_single("time", time, data, aligner)
    assert periods is not None
    units = [labels.codes for labels in read_labels("panel", panel, data, aligner)]
    return Timeline(periods, functools.reduce(col.combine, units) if units else None)


def formula_context(
    arguments: Mapping[str, object], data: pd.DataFrame, scope: Mapping[str, object]
) -> Context:
    """What formulas see. Lags stay within ``panel``, or failing that within ``units``."""
    time, panel = arguments.get("time"), arguments.get("panel")
    if panel is not None and time is None:
        raise WeakIVError("panel= needs time=, a column of integers, dates or periods.")
    units = arguments.get("units") if panel is None else panel
    ids = any(arguments.get(role) is not None for role in ("groups", "absorb"))
    timeline = None if time is None else functools.partial(read_timeline, time, units, data)
    return Context(data, scope, timeline, ids or data.index.nlevels > 1)


def build_sample(
    arguments: Mapping[str, object],
    data: pd.DataFrame | None,
    scope: Mapping[str, object],
    intercept: object,
    missing: object,
    weights_type: object = "aweights",
) -> tuple[Sample, DesignMatrix]:
    """Read y1, y2, X, Z, groups, time, panel, weights and absorb."""
    strict = choose("missing", missing, {"drop": False, "raise": True})
    counts_rows = choose("weights_type", weights_type, {"aweights": False, "fweights": True})
    aligner = Aligner(data)
    context = None if data is None else formula_context(arguments, data, scope)
    y1, y2, X, Z = (read_part(r, arguments[r], context, aligner) for r in ("y1", "y2", "X", "Z"))
    groups = read_labels("groups", arguments["groups"], data, aligner)
    absorbed = read_effects(arguments["absorb"], context, aligner)
    time, weighted = (read_single(r, arguments[r], data, aligner) for r in ("time", "weights"))
    given = _read_weights(weighted, counts_rows)
    lagged = context is not None and context.lagged
    if arguments.get("panel") is not None and not lagged:
        raise WeakIVError(
            "panel= is for the lags l(), f(), d() and lag() in a formula, and there are none. "
            "Remove it. To cluster by unit use groups=, and for unit effects absorb=."
        )

    absent = [absence for part in (y1, y2, X, Z) for absence in part.missing()]
    absent += [(labels.name, labels.missing()) for labels in (*groups, *absorbed)]
    absent += [(str(s.name), col.is_missing(s)) for s in (time, weighted) if s is not None]
    total = aligner.total or 0
    rows, zero_weights = _complete_rows(absent, total, given, strict)
    weights = None if given is None else given[rows] / given[rows].mean()
    absorbed = [effect.on(rows) for effect in absorbed]
    for effect in absorbed:
        _check_finite(effect.name, effect.slope, rows)
    effects, slope_rank = slopes.orthogonalise_slopes(absorbed, weights)

    # Dummies leave out a reference level whenever something else supplies the constant.
    has_intercept = check_flag("intercept", intercept) and X.has_intercept
    constant = has_intercept or bool(effects)
    controls, instruments = X.build(rows, constant), Z.build(rows, constant)
    for piece in (*controls, *instruments):
        _check_finite(piece.term or piece.names[0], piece.data, rows)
    ones = _take_constant(controls)
    explained = functools.partial(is_explained, controls, effects, constant or bool(ones))
    regressors, outcome = y2.build(rows, constant, explained), y1.build(rows, constant)
    for piece in (*regressors, *outcome):
        _check_finite(piece.term or piece.names[0], piece.data, rows)
    columns = DesignMatrix(
        _tell_apart(controls, regressors), _tell_apart(instruments), (*regressors,), (*outcome,)
    )
    _check_roles(columns)
    names = names_of(columns.ordered)
    if has_intercept and not ones:
        ones = "(Intercept)" if "Intercept" in names else "Intercept"
    sample = Sample(
        names=names,
        terms=tuple(piece.term for piece in columns.ordered for _ in piece.names),
        widths=(width(columns.X), width(columns.Z), width(columns.y2)),
        intercept=None if effects else ones,
        weights=weights,
        weights_name=None if weighted is None else str(weighted.name),
        effects=effects,
        dependence=dependence_on(groups, time, rows),
        rows=rows,
        total=total,
        zero_weights=zero_weights,
        frequencies=given[rows] if given is not None and counts_rows else None,
        lagged=lagged,
        slope_rank=slope_rank,
        index=aligner.index,
    )
    return sample, columns


def _read_weights(values: pd.Series | None, counts_rows: bool) -> np.ndarray | None:
    if values is None:
        if counts_rows:
            raise WeakIVError("weights_type='fweights' needs weights=, a column of counts.")
        return None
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


def _complete_rows(
    absent: Sequence[Absence], total: int, weights: np.ndarray | None, strict: bool
) -> tuple[np.ndarray, int]:
    """The positions of the rows to use, and the number of complete rows with no weight."""
    keep = ~any_absent(absent, total)
    if (strict and not keep.all()) or not keep.any():
        counts = ", ".join(dict.fromkeys(f"{n} ({m.sum():,})" for n, m in absent if m.any()))
        if keep.any():
            raise WeakIVError(f"Values are missing in {counts}. Fill them, or use missing='drop'.")
        raise WeakIVError(f"No complete rows are left of {total:,}. Missing: {counts or 'none'}.")
    rows = np.flatnonzero(keep if weights is None else keep & (weights != 0))
    if not len(rows):
        raise WeakIVError("Every weight is zero, so no rows are left. Check the weights.")
    return rows, int(keep.sum()) - len(rows)


def _check_finite(name: str, data: np.ndarray | SparseDummies | None, rows: np.ndarray) -> None:
    values = data.values if isinstance(data, SparseDummies) else data
    if values is not None and (bad := ~np.isfinite(values)).any():
        raise WeakIVError(
            f"{name!r} is infinite in {counted(bad.sum(), 'row')}, first at position "
            f"{rows[bad.argmax()]} (a log of zero?). Drop those rows or set them to NaN."
        )


def _take_constant(controls: list[ColumnGroup]) -> str | None:
    """Remove from the controls a column of ones that the user added, and return its name."""
    for j, piece in enumerate(controls):
        values = piece.data
        if isinstance(values, np.ndarray) and values[0] == values[-1] == 1 and (values == 1).all():
            return controls.pop(j).names[0]
    return None


def _tell_apart(
    pieces: Sequence[ColumnGroup], before: Sequence[ColumnGroup] = ()
) -> tuple[ColumnGroup, ...]:
    """Number different columns that share a name, such as ``x`` and ``x.shift()``: x, x.1."""
    owners = {name: piece for piece in before for name in piece.names}
    taken, renamed = {*owners, *names_of(pieces)}, []
    for piece in pieces:
        names = []
        for name in piece.names:
            owner = owners.setdefault(name, piece)
            if owner is not piece and not _are_equal(owner, piece):
                name = next(
                    new for j in range(1, len(taken) + 1) if (new := f"{name}.{j}") not in taken
                )
                taken.add(name)
            names.append(name)
        renamed.append(replace(piece, names=tuple(names)))
    return tuple(renamed)


def _are_equal(first: ColumnGroup, second: ColumnGroup) -> bool:
    a, b = first.data, second.data
    return isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and np.array_equal(a, b)


def _check_roles(columns: DesignMatrix) -> None:
    if width(columns.y1) != 1:
        names = listing(names_of(columns.y1)) or "none"
        raise WeakIVError(f"y1 must be one numeric column, and it gives {names}.")
    if columns.y1[0].term is not None:
        raise WeakIVError(f"The outcome {columns.y1[0].term!r} is categorical. Use numbers.")
    if not columns.y2:
        raise WeakIVError("There is no endogenous regressor. Name at least one in y2.")
    if not columns.Z:
        raise WeakIVError("There are no instruments. Name at least one in Z.")
    counts = Counter(names_of(columns.y2))
    if max(counts.values()) > 1:
        raise WeakIVError(
            f"y2 has several columns named {counts.most_common(1)[0][0]!r}. Rename all but one."
        )
