"""The table of a paper: a column per model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from math import isnan

from weakiv._report import notes
from weakiv._report.layout import Cell, Document, Grid
from weakiv._report.values import Column, DiagnosticRow, Estimate, TableStatistic
from weakiv._storage.state import State, Stored
from weakiv._text import joined, number, percent, probability, statistic
from weakiv._values.outcomes import ConfidenceSet

Rows = list[list[Cell]]


class Table(Stored, tag="Table"):
    """What ``weakiv.table`` returns. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, document: Document) -> None:
        self._document = document

    def _state(self) -> State:
        return {"document": self._document}

    def as_text(self) -> str:
        """The table as plain text."""
        return self._document.as_text()

    def as_latex(self) -> str:
        """The table as a LaTeX ``tabular``, which needs the booktabs package, and its notes."""
        return self._document.as_latex()

    def as_html(self) -> str:
        """The table as HTML."""
        return self._document.as_html()

    def as_csv(self) -> str:
        """The table as CSV. A name that a spreadsheet would run as a formula gets a leading '."""
        return self._document.as_csv()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _union(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


class _Writer:
    """Turns the values of all the columns into rows, under the user's display names."""

    def __init__(self, columns: Sequence[Column], labels: Mapping[str, str]) -> None:
        self.columns, self.labels = columns, labels

    def shown(self, name: str) -> str:
        return self.labels.get(name, name) if name else name

    def estimates(
        self,
        name: str,
        columns: Sequence[Sequence[Estimate]],
        title: str = "",
        equation: str | None = None,
    ) -> Rows:
        """A coefficient, and its standard error beneath it."""
        key = name, equation
        found = [next((e for e in one if (e.name, e.equation) == key), None) for one in columns]
        title = self.shown(title) + (f" of {self.shown(equation)}" if equation else "")
        return [
            [
                f"{title}: " * bool(title) + self.shown(name),
                *(number(e.value) if e else "" for e in found),
            ],
            ["", *(f"({number(e.error)})" if e else "" for e in found)],
        ]

    def regressors(self, alpha: float) -> Rows:
        rows: Rows = []
        for name in _union(column.fit.regressors for column in self.columns):
            rows += self.estimates(name, [c.fit.headline.estimates for c in self.columns])
            for method in _union(column.sets.get(name, {}) for column in self.columns):
                sets = [column.sets.get(name, {}).get(method) for column in self.columns]
                cells = ["n/a" if isinstance(found, str) else found or "" for found in sets]
                rows.append([self.shown(f"{method} {percent(1 - alpha)} set"), *cells])
        return rows

    def coefficients(self, stats: Sequence[str]) -> Rows:
        """The statistics that are coefficients: other estimators, and the first stage."""
        rows: Rows = []
        for title in stats:
            values = [column.statistics.get(title) for column in self.columns]
            columns = [value if isinstance(value, list) else [] for value in values]
            for name, equation in dict.fromkeys((e.name, e.equation) for c in columns for e in c):
                rows += self.estimates(name, columns, title, equation)
        return rows

    def numbers(self, stats: Sequence[str]) -> Rows:
        """All the other statistics."""
        rows: Rows = []
        for title in stats:
            cells = [self._cells(title, column.statistics.get(title)) for column in self.columns]
            rows += [[label, *(c.get(label, "") for c in cells)] for label in _union(cells)]
        return [row for row in rows if any(row[1:])]

    def _cells(self, title: str, value: TableStatistic | None) -> dict[str, str]:
        """One model's statistic, by the label of each row that it fills."""
        label = self.shown(title)
        write = (lambda share: number(share, 3)) if "R2" in title else statistic
        if isinstance(value, DiagnosticRow):
            pvalue = "" if isnan(value.pvalue) else probability(value.pvalue)
            return {label: statistic(value.statistic), f"{label}, p-value": pvalue}
        if isinstance(value, Mapping):
            return {f"{label}: {self.shown(name)}": write(one) for name, one in value.items()}
        if isinstance(value, float):
            return {label: write(value)}
        if isinstance(value, tuple):
            return {label: ", ".join(map(self.shown, value))}
        return {label: value} if isinstance(value, str) else {}


def journal_table(
    headed: Sequence[tuple[str, Column]],
    alpha: float,
    *,
    keep: Sequence[str],
    stats: Sequence[str],
    labels: Mapping[str, str],
    own_rows: Mapping[str, Sequence[str]],
) -> Table:
    """Lay out headed columns: estimates and sets, other coefficients, statistics, and counts."""
    models = [column for _, column in headed]
    writer, fits = _Writer(models, labels), [column.fit for column in models]
    estimators = [fit.headline.estimator for fit in fits]
    top: Rows = [[writer.shown("Outcome"), *(writer.shown(fit.outcome) for fit in fits)]]
    if len(set(estimators)) > 1:
        top.append([writer.shown("Estimator"), *estimators])
    main = writer.regressors(alpha)
    controls = [column.controls for column in models]
    main += [row for name in keep for row in writer.estimates(name, controls) if any(row[1:])]
    samples = [fit.sample for fit in fits]
    counts = {
        "Observations": [f"{s.nobs:,}" if s else "" for s in samples],
        "Clusters": [" x ".join(f"{n:,}" for n in s.clusters) if s else "" for s in samples],
    }
    footer = writer.numbers(stats) + [[label, *cells] for label, cells in own_rows.items()]
    footer += [[writer.shown(label), *cells] for label, cells in counts.items() if any(cells)]
    rows: Rows = []
    rules = []
    for block in filter(None, (top, main, writer.coefficients(stats), footer)):
        rules.append(len(rows))
        rows += block
    grid = Grid(["", *(name for name, _ in headed)], rows, "l" + "c" * len(fits), tuple(rules[1:]))
    lead = f"{estimators[0]} estimates" if len(set(estimators)) == 1 else "Estimates"
    text = [f"{lead}, with standard errors in parentheses.", *_notes(headed, alpha, stats)]
    return Table(Document("", [grid], text, None))


def _notes(columns: Sequence[tuple[str, Column]], alpha: float, stats: Sequence[str]) -> list[str]:
    """How the columns were made, what their cells mean, and what is wrong with any of them."""
    sets = [found for _, column in columns for found in _sets(column)]
    return [
        *_by_column({heading: _methods(column, stats) for heading, column in columns}),
        *notes.set_notes(sets),
        *_by_column({heading: _faults(column, alpha) for heading, column in columns}),
    ]


def _by_column(clauses: Mapping[str, Sequence[str]]) -> list[str]:
    """Each clause once, with the columns that it is true of unless that is all of them."""
    text = []
    for clause in _union(clauses.values()):
        headings = [heading for heading, own in clauses.items() if clause in own]
        if len(headings) < len(clauses):
            text.append(f"In {joined(headings)}, {clause}")
        else:
            text.append(clause if clause.startswith("n/a") else clause[0].upper() + clause[1:])
    return text


def _sets(column: Column) -> list[ConfidenceSet]:
    found = (one for sets in column.sets.values() for one in sets.values())
    return [one for one in found if not isinstance(one, str)]


def _methods(column: Column, stats: Sequence[str]) -> list[str]:
    """The covariance and the inference, unless they have rows, and what the sets assume."""
    sample, clauses = column.fit.sample, []
    if sample and "Covariance" not in stats:
        clauses.append(f"the covariance is {sample.covariance}.")
    if sample and "Inference" not in stats and column.fit.inference.table_clause:
        clauses.append(f"the robust sets {column.fit.inference.table_clause}.")
    return clauses + [notes.assumed(found) for found in _sets(column) if found.assumption]


def _faults(column: Column, alpha: float) -> list[str]:
    found = (pair for sets in column.sets.values() for pair in sets.items())
    faults = notes.not_available({label: why for label, why in found if isinstance(why, str)})
    if column.lost:
        faults.append(f"the results were stored without {joined(column.lost)}. Refit the model.")
    if pvalues := notes.rejections(column.fit.checks, alpha):
        faults.append(
            f"the overidentifying restrictions are rejected by {joined(list(pvalues))} at the "
            f"{percent(alpha)} level, so the sets may look too precise."
        )
    sample = column.fit.sample
    if sample and sample.small_sample:
        faults.append(
            "no method can be trusted in a sample like this; the summary says why."
            if sample.choice
            else "the tests may not hold their size in this sample. Use fit(inference='auto')."
        )
    if sample and sample.repaired:
        faults.append("the estimated covariance was not positive definite, and was repaired.")
    return faults
