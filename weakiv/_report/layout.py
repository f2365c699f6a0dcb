"""Writing tables as text, LaTeX, HTML and CSV. Names stay plain text in all four."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from weakiv._report.text import pieces
from weakiv._results.values import ConfidenceSet
from weakiv._storage.state import Stored

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
}
_NUMBER = re.compile(r"[-(]*\d[\d.]*(e[-+]\d+)?\)?")

Cell = str | ConfidenceSet


def plain(cell: Cell) -> str:
    """A cell on one line."""
    return " ".join(" ".join(_lines(cell)).split())


def _lines(cell: Cell) -> list[str]:
    """A cell in the pieces that a line may break between."""
    if isinstance(cell, str):
        return [" ".join(cell.split())]
    return [f"U {piece}" if j else piece for j, piece in enumerate(pieces(cell.intervals))] or [
        "empty"
    ]


def escape_latex(text: str) -> str:
    """Text that TeX will print as it is."""
    escaped = re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(char, char) for char in text))
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped  # else read as part of \\


def _math(text: str) -> str:
    text = re.sub(r"e([-+])0*(\d+)", lambda m: rf"\times 10^{{{int(m[1] + m[2])}}}", text)
    return "$" + text.replace("inf", r"\infty").replace("U ", r"\cup\ ") + "$"


def _latex_cell(cell: Cell, align: str) -> str:
    if isinstance(cell, str) or cell.is_empty:
        text = plain(cell)
        return _math(text) if _NUMBER.fullmatch(text) else escape_latex(text)
    lines = [_math(line) for line in _lines(cell)]
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[t]{{@{{}}{align}@{{}}}}" + r" \\ ".join(lines) + r"\end{tabular}"


def _csv_cell(cell: Cell) -> str:
    text = plain(cell)
    # A spreadsheet would run these as formulas.
    return "'" + text if text.startswith(tuple("=+-@")) and not _NUMBER.fullmatch(text) else text


@dataclass(frozen=True)
class Grid(Stored, tag="Grid"):
    """One table. ``align`` has an l, c or r per column; ``rules`` are rows with a line above."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[Cell]]
    align: str
    rules: tuple[int, ...] = ()

    @property
    def all_rows(self) -> list[Sequence[Cell]]:
        return [*([self.header] if self.header else []), *self.rows]

    def text_lines(self, width: int | None) -> list[str | None]:
        """The table as lines no wider than ``width``, with None for each rule."""
        columns = list(zip(*self.all_rows, strict=True))
        if width is None:
            widths = [
                max(len(line) for cell in column for line in _lines(cell)) for column in columns
            ]
        else:
            widths = [max(len(plain(cell)) for cell in column) for column in columns]
            while sum(widths) + 2 * (len(widths) - 1) > width:
                widths[widths.index(max(widths))] -= 1
        lines: list[str | None] = []
        for number, row in enumerate(self.all_rows, -bool(self.header)):
            if number in self.rules or (number == 0 and self.header):
                lines.append(None)
            cells = [_wrap(cell, size) for cell, size in zip(row, widths, strict=True)]
            for depth in range(max(map(len, cells))):
                parts = [
                    format(
                        cell[depth] if depth < len(cell) else "", f"{'<^>'['lcr'.index(a)]}{size}"
                    )
                    for cell, size, a in zip(cells, widths, self.align, strict=True)
                ]
                lines.append("  ".join(parts).rstrip())
        return lines

    def latex(self) -> str:
        lines = [rf"\begin{{tabular}}{{{self.align}}}", r"\toprule"]
        for number, row in enumerate(self.all_rows, -bool(self.header)):
            if number in self.rules or (number == 0 and self.header):
                lines.append(r"\midrule")
            cells = [_latex_cell(cell, a) for cell, a in zip(row, self.align, strict=True)]
            lines.append(" & ".join(cells) + r" \\")
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def markup(self) -> str:
        def line(row: Sequence[Cell], tag: str) -> str:
            sides = [{"l": "left", "c": "center", "r": "right"}[a] for a in self.align]
            cells = [
                f'<{tag} style="text-align: {side}">{html.escape(plain(cell))}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            ]
            return f"<tr>{''.join(cells)}</tr>"

        head = [f"<thead>{line(self.header, 'th')}</thead>"] if self.header else []
        body = [line(row, "td") for row in self.rows]
        return "\n".join(
            ['<table class="simpletable">', *head, "<tbody>", *body, "</tbody></table>"]
        )


def _wrap(cell: Cell, width: int) -> list[str]:
    lines: list[str] = []
    for piece in _lines(cell):
        if lines and len(lines[-1]) + 1 + len(piece) <= width:
            lines[-1] += " " + piece
        else:
            lines += textwrap.wrap(piece, max(width, 1), break_on_hyphens=False) or [""]
    return lines


@dataclass(frozen=True)
class Document(Stored, tag="Document"):
    """A title, some tables and some notes. Text is wrapped to ``width`` if there is one."""

    title: str
    grids: Sequence[Grid]
    notes: Sequence[str]
    width: int | None

    def as_text(self) -> str:
        tables = [grid.text_lines(self.width) for grid in self.grids]
        width = self.width or max(len(line or "") for table in tables for line in table)
        lines = [self.title.center(width).rstrip()] if self.title else []
        for table in tables:
            lines += ["=" * width, *("-" * width if line is None else line for line in table)]
        lines.append("=" * width)
        for note in self.notes:
            lines += textwrap.wrap(
                note, max(width, 60), subsequent_indent="  ", break_on_hyphens=False
            )
        return "\n".join(lines)

    def as_latex(self) -> str:
        parts = [rf"\textbf{{{escape_latex(self.title)}}}"] if self.title else []
        parts += [grid.latex() for grid in self.grids]
        if self.notes:
            notes = "\\par\n".join(escape_latex(plain(note)) for note in self.notes)
            parts.append(
                "\\noindent\\begin{minipage}{\\linewidth}\\footnotesize\n"
                f"{notes}\n\\end{{minipage}}"
            )
        body = "\n\n\\medskip\n".join(parts)
        return f"\\begin{{center}}\n{body}\n\\end{{center}}\n" if self.title else body + "\n"

    def as_html(self) -> str:
        parts = [f"<p><b>{html.escape(self.title)}</b></p>"] if self.title else []
        parts += [grid.markup() for grid in self.grids]
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self.notes]
        # These classes keep a notebook from typesetting the text between two dollar signs.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_csv(self) -> str:
        rows = [row for grid in self.grids for row in grid.all_rows] + [
            [note] for note in self.notes
        ]
        width, buffer = max(map(len, rows)), io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerows([*map(_csv_cell, row), *[""] * (width - len(row))] for row in rows)
        return buffer.getvalue()
