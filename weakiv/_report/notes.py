"""The sentences under a summary or a table. Each is written only where it is true."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from weakiv._errors import counted, listing
from weakiv._report.text import joined, number, probability
from weakiv._report.values import Accepted, Check, Sample, Tests

NOT_HANSEN = (
    "This J tests the overidentifying restrictions at the null value, and is not Hansen's J. For "
    "a linear model that is in .diagnostics."
)
MIXED_SIGNS = (
    "The score diagnostic has mixed signs at this null: LM and CQLR can lose all power for some "
    "first stages, while AR and CLR do not."
)
_TOO_PRECISE = (
    "The tests and sets assume the model, so a narrow or empty set may look too precise, and is "
    "not evidence about the coefficient."
)


def _is_bounded(accepted: Accepted) -> bool:
    return all(math.isfinite(end) for piece in accepted.intervals for end in piece)


def set_notes(sets: Sequence[Accepted], weak: bool = False) -> list[str]:
    """Explain empty and unbounded sets, and those that touch a bound.

    ``weak`` says that the instruments are known to be why a set is unbounded.
    """
    notes = []
    if any(not found.intervals for found in sets):
        notes.append(
            "An empty set means that the test rejects every value, and so the model. It is not a "
            "sign of precision."
        )
    if not all(map(_is_bounded, sets)):
        cause = ": the instruments are too weak for it." if weak else "."
        notes.append(
            f"An unbounded set means that the test cannot rule out arbitrarily large effects{cause}"
        )
    if any(found.touches_bounds for found in sets):
        notes.append(
            "A set that touches a bound may go on past it: the bound, not the data, ends it."
        )
    return notes


def cannot_reject(tests: Tests) -> bool:
    """Whether there are too few sign patterns for some test to reject anything."""
    return _smallest_pvalue(tests) > tests.alpha


def _smallest_pvalue(tests: Tests) -> float:
    return max((row.test.smallest_pvalue or 0.0 for row in tests.rows if row.test), default=0.0)


def test_notes(tests: Tests, weak: bool = False) -> list[str]:
    """What the rows of tests mean."""
    done = [row.test for row in tests.rows if row.test]
    notes = ["* Recommended test."] * any(row.starred for row in tests.rows)
    for row in tests.rows:
        if row.same:
            verb = "are" if len(row.same) > 1 else "is"
            notes.append(f"In this model {joined(row.same)} {verb} the same test as {row.label}.")
    if error := max((test.pvalue_error for test in done), default=0.0):
        bound = f"of about {number(error, 1)} at most" if error >= 1e-4 else "below 0.0001"
        notes.append(f"Simulated p-values have standard errors {bound}.")
    if smallest := _smallest_pvalue(tests):
        notes.append(
            f"The smallest p-value that the sign flips allow is {number(smallest, 2)}"
            + (", so they cannot reject at this level." if cannot_reject(tests) else ".")
        )
    notes += [f"{t.method} for one coefficient: {t.assumption}." for t in done if t.assumption]
    notes += [NOT_HANSEN for test in done if test.method == "J"]
    notes += set_notes(tests.sets, weak)
    # The reasons differ in little but the name of the test.
    notes += [f"n/a: {row.reason}" for row in tests.rows if row.reason][-1:]
    return list(dict.fromkeys(notes))


def rejections(checks: Mapping[str, Check], alpha: float) -> dict[str, float]:
    """The p-values of the overidentification tests that reject."""
    names = [name for name in ("Hansen J", "Minimum AR") if name in checks]
    return {name: checks[name].pvalue for name in names if checks[name].pvalue <= alpha}


def rejected_by(pvalues: Mapping[str, float]) -> str:
    """The tests that reject, as in "Hansen J (p = 0.0100)"."""
    shown = {name: probability(pvalue) for name, pvalue in pvalues.items()}
    return joined([f"{name} (p {'' if '<' in p else '= '}{p})" for name, p in shown.items()])


def rejection(by: str) -> str:
    """What a summary opens with when the model is rejected."""
    return f"The model is rejected: the overidentifying restrictions fail {by}. {_TOO_PRECISE}"


def doubt(by: str) -> str:
    """What it opens with when only a test that needs strong instruments rejects."""
    return (
        f"The model is in doubt: the overidentifying restrictions are rejected by {by}, although "
        f"that test needs stronger instruments than these. {_TOO_PRECISE}"
    )


def verdict(name: str, strong: bool) -> str:
    """What to make of an F and its critical value."""
    if strong:
        return (
            f"The {name} is above its 5% critical value: the approximate bias of 2SLS is under "
            "10% of its worst case."
        )
    return (
        f"The {name} is below its 5% critical value for 10% bias: the instruments may be weak, so "
        "report a robust set and not the 2SLS interval."
    )


def sample_notes(sample: Sample) -> list[str]:
    """What was done to the columns and to the covariance, and the fit's own notes."""
    notes = []
    if sample.dropped:
        notes.append(f"Dropped as collinear: {listing(sample.dropped)}.")
    if sample.reference_levels:
        levels = counted(sample.reference_levels, "reference level")
        notes.append(f"Left out as redundant among the dummies: {levels}.")
    if sample.repaired:
        notes.append("The estimated covariance was not positive definite, and was repaired.")
    return [*notes, *sample.notes]
