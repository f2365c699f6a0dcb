"""The summary of a fitted model. Imported on first use, because statsmodels is slow to load."""

from __future__ import annotations

from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from weakiv._errors import SingularCovarianceError
from weakiv._report.layout import Cell, Document, Grid, plain
from weakiv._report.text import number, percent, probability
from weakiv._results.base import Results
from weakiv._results.values import ConfidenceSet, TestResult, set_notes

WIDTH = 80


class Summary(summary.Summary):
    """A statsmodels summary that fits 80 columns and escapes names in every format."""

    def __init__(self, title: str, grids: list[Grid], notes: list[str]) -> None:
        super().__init__()
        self._title, self._grids = title, grids
        self.tables = [
            SimpleTable([[plain(cell) for cell in row] for row in grid.rows], headers=grid.header)
            for grid in grids
        ]
        self.extra_txt = "\n".join(" ".join(note.split()) for note in notes)

    def _document(self) -> Document:
        return Document(self._title, self._grids, (self.extra_txt or "").splitlines(), WIDTH)

    def as_text(self) -> str:
        return self._document().as_text()

    def as_latex(self) -> str:
        return self._document().as_latex()

    def as_html(self) -> str:
        return self._document().as_html()

    def as_csv(self) -> str:
        return self._document().as_csv()

    def _repr_latex_(self) -> None:
        return None  # notebooks cannot typeset booktabs, and show the HTML instead

    def __repr__(self) -> str:
        return self.as_text()

    def __reduce__(self) -> tuple[type, tuple[str, list[Grid], list[str]]]:
        return Summary, (self._title, self._grids, (self.extra_txt or "").splitlines())


class TestTables:
    """The rows of a summary that report tests, and the notes that explain them."""

    def __init__(self, results: Results, beta0: Any, alpha: float, options: dict[str, Any]) -> None:
        self.results, self.alpha, self.options = results, alpha, options
        param, self.values = results._read_null(beta0)
        self.names = (param,) if param else results._names
        self.tests: list[TestResult] = []
        self.sets: dict[str, ConfidenceSet] = {}
        self.reasons: dict[str, str] = {}
        self.starred = False
        self.set_heading = f"{percent(1 - alpha)} confidence set"

    def _row(self, label: str, null: Any, method: Any, param: str | None) -> list[Cell]:
        """A test, and its set if it is about a single coefficient."""
        try:
            test = self.results.test(null, method, alpha=self.alpha, **self.options)
        except SingularCovarianceError as error:
            self.reasons[label.rstrip(" *")] = str(error)
            return [label, "n/a", "n/a", *(["n/a"] if param else [])]
        self.tests.append(test)
        pvalue = "none" if test.pvalue is None else probability(test.pvalue)
        row: list[Cell] = [label, f"{test.statistic:.3f}", pvalue]
        if param:
            found = self.results.conf_set(method, self.alpha, param=param, **self.options)
            row.append(self.sets.setdefault(label.rstrip(" *"), found))
        return row

    def grids(self, methods: Any, single_method: str | None) -> list[Grid]:
        """Joint tests, then a row for each coefficient if there are several."""
        results, grids = self.results, []
        several = len(results._names) > 1
        if len(self.names) == len(results._names):
            requests = results._requests(methods, None, None, None, "weak")
            best = results._request(results._recommended, None, None, None, "weak").label
            self.starred = any(request.label == best for request in requests.values())
            param = None if several else self.names[0]
            rows = [
                self._row(label + " *" * (r.label == best), self.values, r.method, param)
                for label, r in requests.items()
            ]
            null = ", ".join(
                f"{n} = {v:.10g}" for n, v in zip(self.names, self.values, strict=True)
            )
            header = [f"{'Joint test' if several else 'Test'} of {null}", "statistic", "p-value"]
            grids.append(
                Grid(header + [self.set_heading] * (not several), rows, "lrrl"[: 4 - several])
            )
        if several and single_method:
            rows = [
                self._row(f"{name} = {value:.10g}", {name: value}, single_method, name)
                for name, value in zip(self.names, self.values, strict=True)
            ]
            header = [f"{single_method} test of", "statistic", "p-value", self.set_heading]
            grids.append(Grid(header, rows, "lrrl"))
        return grids

    def notes(self) -> list[str]:
        """What the rows mean, in plain words."""
        notes = []
        if self.starred:
            notes.append("* Recommended test.")
        error = max((test.pvalue_error for test in self.tests), default=0.0)
        if error:
            bound = f"at most {number(error, 1)}" if error >= 1e-4 else "below 0.0001"
            notes.append(f"Simulated p-values have standard errors {bound}.")
        notes += sorted(
            {f"One coefficient at a time: {t.assumption}." for t in self.tests if t.assumption}
        )
        notes += set_notes(list(self.sets.values()))
        if self.reasons:
            notes.append(f"n/a: {list(self.reasons.values())[-1]}")
        return notes
