"""Publication tables: a column per model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from weakiv._checks import check_share
from weakiv._errors import WeakIVError
from weakiv._progress import task
from weakiv._report.layout import Cell, Document, Grid
from weakiv._report.text import number, percent
from weakiv._results.iv import IVResults
from weakiv._results.values import ConfidenceSet, set_notes
from weakiv._storage.state import State, Stored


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


def table(
    results: Sequence[IVResults] | Mapping[str, IVResults],
    methods: Any = None,
    alpha: float = 0.05,
    *,
    draws: int | None = None,
    rng: Any = None,
    nuisance: str = "weak",
) -> Table:
    """Put fitted models side by side, with their robust confidence sets.

    Parameters
    ----------
    results : list or dict of IVResults
        A dict's keys become the column headings.
    methods : str, method object, or a list of them, optional
        The sets to show. By default AR, and CIL for the models where it is recommended.
    alpha, draws, rng, nuisance
        As in ``IVResults.conf_set``.

    Returns
    -------
    Table
        With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
    """
    alpha = check_share("alpha", alpha)
    headings, fits = _read(results)
    if methods is None:
        methods = list(dict.fromkeys(["AR", *(fit._recommended for fit in fits)]))
    # Bad options must fail here, where they cannot be taken for a test that does not apply.
    requests = fits[0]._requests(methods, None, draws, rng, nuisance)
    options: dict[str, Any] = {"draws": draws, "rng": rng, "nuisance": nuisance}
    rows: list[list[Cell]] = [["Outcome", *(fit.model.endog_names for fit in fits)]]
    notes = ["2SLS estimates, with standard errors in parentheses."]

    def robust_set(column: int, name: str, method: Any) -> Cell:
        try:
            return fits[column].conf_set(method, alpha, param=name, **options)
        except WeakIVError as error:
            notes.append(f"n/a in {headings[column]}: {error}")
            return "n/a"

    with task("Table"):
        for name in dict.fromkeys(name for fit in fits for name in fit._names):
            at = [f._names.index(name) - len(f._names) if name in f._names else 0 for f in fits]
            cells = list(zip(fits, at, strict=True))
            rows.append([name, *(number(f.params.iloc[j]) if j else "" for f, j in cells)])
            rows.append(["", *(f"({number(f.bse.iloc[j])})" if j else "" for f, j in cells)])
            for label, request in requests.items():
                sets = [robust_set(c, name, request.method) if j else "" for c, j in enumerate(at)]
                rows.append([f"{label} {percent(1 - alpha)} set", *sets])
            if any(j and len(f._names) > 1 for f, j in cells):
                strengths = [
                    f"{f.first_stage.conditional_f.iloc[j]:.2f}" if j else "" for f, j in cells
                ]
                rows.append(["Conditional F", *strengths])
    shown = [cell for row in rows for cell in row if isinstance(cell, ConfidenceSet)]
    notes += [f"One coefficient of several: {s.assumption}." for s in shown if s.assumption]
    notes += set_notes(shown)
    grid = Grid(["", *headings], rows + _footer(fits), "l" + "c" * len(fits), (1, len(rows)))
    return Table(Document("", [grid], list(dict.fromkeys(notes)), None))


def _read(results: Any) -> tuple[list[str], list[IVResults]]:
    several = results.values() if isinstance(results, Mapping) else results
    fits = list(several) if isinstance(several, Iterable) else [several]
    if not fits:
        raise WeakIVError("There are no results to put in the table. Pass a list of fitted models.")
    for fit in fits:
        if not isinstance(fit, IVResults):
            raise TypeError(
                f"table takes IVResults, not {type(fit).__name__}. Call .fit() on an IVModel, or "
                "weakiv.from_linearmodels on a linearmodels fit."
            )
    if isinstance(results, Mapping):
        return [str(key) for key in results], fits
    return [f"({j})" for j in range(1, len(fits) + 1)], fits


def _footer(fits: list[IVResults]) -> list[list[Cell]]:
    """The rows that describe each model. One that no model needs is left out."""

    def describe(fit: IVResults) -> dict[str, str]:
        facts, k = fit._facts, str(fit._setting.k)
        if facts is None:
            return {"Instruments": k}
        return {
            "Effective F": f"{fit.first_stage.effective_f:.2f}" if len(fit._names) == 1 else "",
            "Instruments": k,
            "Absorbed": ", ".join(name for name, _ in facts.effects),
            "Covariance": facts.cov_type,
            "Inference": "" if facts.inference == "asymptotic" else facts.inference,
            "Observations": f"{facts.nobs:,}",
            "Clusters": " x ".join(f"{count:,}" for count in facts.clusters),
        }

    described = [describe(fit) for fit in fits]
    labels = max(described, key=len)
    rows = [[label, *(column.get(label, "") for column in described)] for label in labels]
    return [list(row) for row in rows if any(row[1:])]
