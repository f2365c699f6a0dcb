"""A part of the model (y1, y2, X or Z), given as a formula, as column names or as arrays."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakiv._errors import WeakIVError, WeakIVWarning, listing, warn
from weakiv._sample import columns as col
from weakiv._sample.align import Aligner
from weakiv._sample.design_matrix import ColumnGroup, detached, names_of, stack
from weakiv._sample.formula.coding import Explained, Term, encode
from weakiv._sample.formula.expressions import Expression, look_up
from weakiv._sample.formula.factors import Categories, Factor, Numbers, read_factor
from weakiv._sample.formula.terms import expand
from weakiv._sample.formula.transforms import Context

#: A name, and the rows in which it is missing.
Absence = tuple[str, np.ndarray]


class Part:
    """Terms whose factors are known on every row of the data, before any row is dropped."""

    def __init__(
        self,
        role: str,
        terms: Sequence[Sequence[Factor | Expression]],
        has_intercept: bool = True,
        quotients: Sequence[tuple[str, set[str]]] = (),
    ) -> None:
        self.role, self.has_intercept = role, has_intercept
        self._terms, self._quotients = terms, quotients
        self._sources = list(dict.fromkeys(source for term in terms for source in term))
        for source in self._sources:
            if isinstance(source, Categories):
                _check_categories(role, source)

    def missing(self) -> list[Absence]:
        """Which rows each factor lacks."""
        return [
            (_name(source), source.absent if isinstance(source, Expression) else source.missing())
            for source in self._sources
        ]

    def build(
        self, rows: np.ndarray, constant: bool, explained: Explained | None = None
    ) -> list[ColumnGroup]:
        """The columns on the given rows, coded as ``coding.encode`` says."""
        factors = {
            source: source.factors(rows) if isinstance(source, Expression) else (source,)
            for source in self._sources
        }
        for written, names in self._quotients:
            above = [f for source in factors if _name(source) in names for f in factors[source]]
            if all(_is_continuous(factor, rows) for factor in above):
                warn(
                    f"In a formula, a/b means a + a:b, and {self.role} was read so. For the ratio, "
                    f"write I({written}).",
                    WeakIVWarning,
                )
        terms = [
            Term(":".join(map(_name, term)), tuple(f for source in term for f in factors[source]))
            for term in self._terms
        ]
        return detached(encode(terms, rows, constant, explained))

    def on_all_rows(self, total: int, constant: bool = True) -> list[tuple[str, np.ndarray]]:
        """Each column by name, dense and on every row, with NaN where the part is missing.

        A row that lacks one factor is NaN only in the terms that have that factor, unless the
        part has categories, whose coding ties its terms together.
        """
        plain = all(isinstance(f, Numbers) for f in self._each_factor())
        found = []
        for terms in [[term] for term in self._terms] if plain else [self._terms]:
            part = Part(self.role, terms)
            rows = np.flatnonzero(~any_absent(part.missing(), total))
            if not len(rows):
                names = listing(name for name, _ in part.missing())
                raise WeakIVError(f"No row has all of {names} in {self.role}.")
            built = part.build(rows, constant)
            for name, values in zip(names_of(built), stack(built, len(rows)).T, strict=True):
                column = np.full(total, np.nan)
                column[rows] = values
                found.append((name, column))
        return found

    def _each_factor(self) -> list[Factor]:
        found: list[Factor] = []
        for source in self._sources:
            if isinstance(source, Expression):
                found += source.factors(np.flatnonzero(~source.absent))
            else:
                found.append(source)
        return found


def any_absent(absences: Sequence[Absence], total: int) -> np.ndarray:
    """The rows that lack anything."""
    absent = np.zeros(total, bool)
    for _, mask in absences:
        absent |= mask
    return absent


def _name(source: Factor | Expression) -> str:
    return source.text if isinstance(source, Expression) else source.name


def _is_continuous(factor: Factor, rows: np.ndarray) -> bool:
    if not isinstance(factor, Numbers):
        return False
    return not all(np.isin(values[rows], (0, 1)).all() for values in factor.columns.values())


def _check_categories(role: str, factor: Categories) -> None:
    """Refuse, or warn of, a bare column that would become dummies and hardly should."""
    labels = [level for level in factor.levels if isinstance(level, str)]
    if role == "y1":
        raise WeakIVError(
            f"The outcome {factor.name!r} holds text or categories, such as "
            f"{(labels or factor.levels or [None])[0]!r}. Recode it as numbers."
        )
    if not labels or sum(isinstance(level, numbers.Real) for level in factor.levels) < 2:
        return
    message = (
        f"{factor.name!r} in {role} mixes numbers with labels such as {labels[0]!r}, so it counts "
        f"as {len(factor.levels):,} categories. For numbers, read the file with "
        f"convert_categoricals=False. For dummies, write C({factor.name})."
    )
    if role == "y2":
        raise WeakIVError(message)
    warn(message, WeakIVWarning)


def read_part(role: str, value: object, context: Context | None, aligner: Aligner) -> Part:
    """Read one of y1, y2, X and Z. Without data there is no ``context``."""
    data = None if context is None else context.data
    if not isinstance(value, str):
        series = aligner.check(role, named_or_given(role, value, data))
        return Part(role, [[read_factor(str(values.name), values)] for values in series])
    if context is None:
        raise WeakIVError(f"{role}={value!r} names columns, so pass data= too, or pass arrays.")
    if col.is_name(value, data):
        return Part(role, [[look_up(role, value, context)]])
    expansion = expand(role, value)
    read = {
        source: (look_up if source.is_name else Expression)(role, source.text, context)
        for source in dict.fromkeys(source for term in expansion.terms for source in term)
    }
    terms = [[read[source] for source in term] for term in expansion.terms]
    if role == "Z" and expansion.writes_one:  # an instrument, unless X has a constant
        terms.insert(0, [])
    return Part(role, terms, expansion.has_intercept, expansion.quotients)


def named_or_given(role: str, value: Any, data: pd.DataFrame | None) -> list[pd.Series]:
    """Columns from a list of names, which never runs as code, or from arrays."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return []
    if data is None:
        return col.split(value, role)
    if isinstance(value, int | tuple) and col.is_name(value, data):
        return [col.column(data, value, role)]
    if not _lists_names(value, data):
        return col.split(value, role)
    found = []
    for j, item in enumerate(value, 1):
        named = np.isscalar(item) or isinstance(item, tuple)
        found += [col.column(data, item, role)] if named else col.split(item, f"{role}{j}")
    return found


def _lists_names(value: Any, data: pd.DataFrame) -> bool:
    """Whether a sequence lists columns, as against holding a value for each row."""
    if (
        not isinstance(value, list | tuple | pd.Index | np.ndarray)
        or getattr(value, "ndim", 1) != 1
    ):
        return False
    if len(value) == len(data):
        return len(value) <= data.shape[1] and all(col.is_name(item, data) for item in value)
    head = list(value[:50])
    texts = any(isinstance(item, str) for item in head)
    return any(col.is_name(item, data) for item in head) or (texts and len(value) < len(data) / 2)
