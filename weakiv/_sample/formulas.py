"""A part of the model that formulaic computes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakiv._errors import WeakIVError, listing, unknown
from weakiv._sample import columns as col
from weakiv._sample.parts import ColumnPart, named_or_given, text_outcome
from weakiv._sample.pieces import Piece
from weakiv._sample.usage import ORDERED, STATEFUL, Usage, check_operators


class FormulaPart:
    """Columns from a formula.

    It is evaluated on every row and under the data's own index, so that lags, and the caller's
    Series, mean what they do outside a formula.
    """

    def __init__(self, role: str, text: str, data: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        from formulaic import Formula

        self.role, self.text, self.available = role, text, data.columns
        self.series: list[pd.Series] = []
        self.texts: list[pd.Series] = []  # text columns that an expression uses
        self.usage = usage = Usage()
        check_operators(role, text)
        try:
            parsed: Any = Formula(text, _ordering="none")
            for factor in (factor for term in parsed for factor in term.factors):
                if factor.eval_method.value == "lookup":
                    usage.add_name(factor.expr)
                elif factor.eval_method.value == "python":
                    usage.add_code(factor.expr)
        except Exception as error:
            raise self._failure(error) from error
        self.terms = [term for term in parsed if str(term) != "1"]
        self.has_intercept = len(self.terms) < len(list(parsed))
        # Only what the formula mentions, and nothing that would hide one of its own functions.
        functions = {name for name in usage.calls - {"C", "I", "Q"} if callable(scope.get(name))}
        self.scope = {name: scope[name] for name in (*usage.variables, *functions) if name in scope}
        named = [name for name in usage.variables if col.is_name(name, data)]
        self.frame = pd.DataFrame(
            {name: self._plain(name, col.column(data, name, role)).array for name in named},
            # formulaic cannot drop rows under a duplicated index.
            index=data.index if data.index.is_unique else pd.RangeIndex(len(data)),
        )
        self.absent = np.zeros(len(data), bool)
        for name in usage.required.intersection(named):
            values = col.column(data, name, role)
            numbers = col.as_numbers(values)
            self.absent |= values.isna().to_numpy() if numbers is None else np.isnan(numbers)
        self._first_pass: Any = None

    def _plain(self, name: str, values: pd.Series) -> pd.Series:
        """A column in the plain dtype that suits what the formula does with it."""
        usage, numbers = self.usage, col.as_numbers(values)
        if numbers is None:
            if name in usage.bare:
                col.check_not_numbers_as_text(values)
                if self.role == "y1":
                    raise text_outcome(values)
            if name in usage.bare | usage.levels or col.is_categorical(values):
                return col.as_categories(values)
            self.texts.append(values)
            return values
        if name in usage.logical and np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
            if name in usage.summed:
                raise WeakIVError(
                    f"{self.role}={self.text!r} uses {name!r} both as a condition and in a sum. "
                    f"Write the condition as ({name} == 1)."
                )
            return pd.Series(numbers == 1)
        # Integers stay so only to label levels or to index: in a product they could overflow.
        if (
            name in usage.levels | usage.logical
            and values.dtype.kind in "iu"
            and not values.hasnans
        ):
            return values.astype(np.int64)
        return pd.Series(numbers)

    def _failure(self, error: Exception) -> WeakIVError:
        name = re.search(r"name '(.+?)' is not defined|`([^`]+)` is not present", str(error))
        if name and (name[1] or name[2]) in self.usage.calls:
            return WeakIVError(
                f"{self.role}={self.text!r} calls {name[1] or name[2]!r}, which is not defined. "
                "Define or import it; for categories, write C(name)."
            )
        if name:
            return unknown(f"column in {self.role}:", name[1] or name[2], self.available)
        for values in self.texts:
            col.check_not_numbers_as_text(values)
        if hidden := self.usage.calls.intersection(self.usage.variables, self.available):
            return WeakIVError(f"The column {listing(hidden)} hides a function. Rename the column.")
        reason = str(error).partition("\n")[0].rstrip(".")
        return WeakIVError(
            f"Could not evaluate {self.role}={self.text!r}: {reason}. Wrap Python expressions in "
            "I(...) and odd names in `backticks`, or compute the columns first and list them."
        )

    def _evaluate(self, frame: pd.DataFrame, scope: dict, intercept: bool, drop: set[int]) -> Any:
        from formulaic import Formula
        from formulaic.materializers import PandasMaterializer

        formula = Formula(["1", *self.terms] if intercept else self.terms, _ordering="none")
        materializer = PandasMaterializer(frame, context=scope)
        try:
            with np.errstate(all="ignore"):
                return materializer.get_model_matrix(formula, drop_rows=drop)
        except Exception as error:
            raise self._failure(error) from error
        finally:
            # Misaligned rows are the real cause of a failure, and worse when there is none.
            for expression, factor in materializer.factor_cache.items():
                labelled = isinstance(factor.values, pd.Series | pd.DataFrame)
                if labelled and not factor.values.index.equals(frame.index):
                    raise WeakIVError(
                        f"In {self.role}, {expression} has other rows than data, or has them in "
                        "another order. Add it to data as a column, or use .to_numpy() to match "
                        "rows by position."
                    )

    def missing(self, intercept: bool) -> dict[str, np.ndarray]:
        """Which rows lack a column that the formula needs, or give it no value."""
        absent = self.absent.copy()
        if self.terms and not self.usage.calls & STATEFUL:
            dropped = set(np.flatnonzero(absent).tolist())
            matrix = self._evaluate(self.frame, self.scope, intercept, dropped)
            absent[list(dropped)] = True
            self._first_pass = matrix
        return {self.text: absent}

    def build(self, rows: np.ndarray, intercept: bool) -> list[Piece]:
        """The columns on the given rows, with no level that those rows lack."""
        if not self.terms:
            return []
        frame, stale = self.frame.copy(deep=False), False
        for name in frame:
            if col.is_categorical(frame[name]):
                used = frame[name].iloc[rows].cat.remove_unused_categories().cat.categories
                if len(used) < len(frame[name].cat.categories):
                    frame[name], stale = frame[name].cat.set_categories(used), True
        if self._first_pass is None:
            matrix = self._evaluate_on(frame, rows, intercept)
        elif stale or len(self._first_pass) != len(rows):
            unused = np.setdiff1d(np.arange(len(frame)), rows, assume_unique=True)
            matrix = self._evaluate(frame, self.scope, intercept, set(unused.tolist()))
        else:
            matrix = self._first_pass
        if len(matrix) != len(rows):
            raise self._compute_first()
        spec, built = matrix.model_spec, []
        levels = {str(factor) for factor in spec.factor_contrasts}
        for term, positions in spec.term_indices.items():
            categorical = any(str(factor) in levels for factor in term.factors)
            if str(term) == "1":
                continue
            if not positions:  # one level only: a constant, for the rank check to report
                built.append(Piece((str(term),), np.ones(len(rows))))
            for j in positions:
                values = matrix.iloc[:, j].to_numpy(dtype=float, copy=True)
                built.append(
                    Piece((matrix.columns[j],), values, str(term) if categorical else None)
                )
        return built

    def _evaluate_on(self, frame: pd.DataFrame, rows: np.ndarray, intercept: bool) -> Any:
        """Evaluate on the settled rows alone, for transforms that learn from what they see."""
        if len(rows) < len(frame) and self.usage.calls & ORDERED:
            raise self._compute_first()
        scope = dict(self.scope)
        for name, value in scope.items():
            if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (
                len(frame),
            ):
                scope[name] = value.take(rows, axis=0)
        return self._evaluate(frame.iloc[rows], scope, intercept, set())

    def _compute_first(self) -> WeakIVError:
        return WeakIVError(
            f"The values of {self.role}={self.text!r} depend on which rows are dropped. Compute "
            "its columns in the data first."
        )


def read_part(
    role: str, value: Any, data: pd.DataFrame | None, scope: Mapping[str, Any]
) -> ColumnPart | FormulaPart:
    """Choose how to read one of y1, y2, X and Z."""
    if not isinstance(value, str):
        return ColumnPart(role, named_or_given(role, value, data))
    if data is None:
        raise WeakIVError(f"{role}={value!r} names columns, so pass data= too, or pass arrays.")
    if col.is_name(value, data):
        return ColumnPart(role, [col.column(data, value, role)])
    names = [name.strip() for name in value.split("+") if value.strip()]
    if all(n.isidentifier() and (col.is_name(n, data) or n not in scope) for n in names):
        # A plain sum of names needs no formula engine, which would cost more than the fit.
        return ColumnPart(role, [col.column(data, name, role) for name in dict.fromkeys(names)])
    return FormulaPart(role, value, data, scope)
