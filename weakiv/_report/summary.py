"""What ``summary()`` returns. Import this where it is used, because statsmodels is slow to load."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import SupportsIndex

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from weakiv._report.layout import Cell, Grid, StoredSummary, plain

WIDTH = 80


class Summary(summary.Summary):
    """A statsmodels summary that fits 80 columns and escapes names in every format.

    Attributes
    ----------
    tables : list of statsmodels SimpleTable
        Add, remove or edit them, and the output follows.
    extra_txt : str
        The notes, one to a line.
    """

    def __init__(
        self, title: str, grids: Sequence[Grid], notes: Sequence[str], alerts: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self._title, self._alerts = title, [plain(alert) for alert in alerts]
        # The tables hold only text. A set that is still as we wrote it is typeset as a set.
        cells = (cell for grid in grids for row in grid.rows for cell in row)
        self._sets = {plain(cell): cell for cell in cells if not isinstance(cell, str)}
        self.tables = [_simple_table(grid) for grid in grids]
        self.extra_txt = "\n".join(plain(note) for note in [*alerts, *notes])

    def _grids(self, table: SimpleTable) -> Iterator[Grid]:
        """A table as it now stands, below its title if it has one."""
        if table.title:
            yield Grid(None, [[str(table.title)]], "l")
        texts = [[cell.format(0, "txt").strip() for cell in row] for row in table]
        width = max(map(len, texts), default=0)
        if not width:
            return
        texts = [row + [""] * (width - len(row)) for row in texts]
        header = texts.pop(0) if table[0].datatype == "header" else None
        rows: list[list[Cell]] = [[self._sets.get(text, text) for text in row] for row in texts]
        last = max(reversed(table), key=len)
        yield Grid(header, rows, "".join(cell.alignment("txt")[0].lower() for cell in last))

    def _document(self) -> StoredSummary:
        grids = [grid for table in self.tables for grid in self._grids(table)]
        lines = (self.extra_txt or "").splitlines()
        alerts = [line for line in lines if line in self._alerts]
        notes = [line for line in lines if line not in alerts]
        return StoredSummary(self._title, grids, notes, WIDTH, alerts)

    def as_text(self) -> str:
        """The summary as plain text."""
        return self._document().as_text()

    def as_latex(self) -> str:
        """The summary as LaTeX that fits the text width. It needs the booktabs package."""
        return self._document().as_latex()

    def as_html(self) -> str:
        """The summary as HTML."""
        return self._document().as_html()

    def as_csv(self) -> str:
        """The summary as CSV. A name that a spreadsheet would run as a formula gets a leading '."""
        return self._document().as_csv()

    def _repr_latex_(self) -> None:
        return None  # notebooks cannot typeset booktabs, and show the HTML instead

    def __repr__(self) -> str:
        return self.as_text()

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return self._document().__reduce_ex__(protocol)


def _simple_table(grid: Grid) -> SimpleTable:
    header = [plain(cell) for cell in grid.header] if grid.header else None
    rows = [[plain(cell) for cell in row] for row in grid.rows]
    return SimpleTable(rows, header, txt_fmt={"data_aligns": grid.align})
