"""The sentences under a summary or a table. Each is written only where it is true."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from weakiv._errors import counted, listing
from weakiv._report.values import DiagnosticRow, Tests
from weakiv._text import joined, number, probability
from weakiv._values.fit_info import FitInfo
from weakiv._values.outcomes import NOT_HANSEN, ConfidenceSet, TestResult

MIXED_SIGNS = (
    "The score diagnostic has mixed signs at this null: LM and CQLR can lose all power for some "
    "first stages, while AR does not."
)
SCALE = (
    "2SLS is left out, since from published coefficients it depends on the instruments' scale. "
    "The CUE and the robust tests do not. Only the tests' sets are valid with weak instruments."
)
ONLY_AR = "Only AR allows for so few rows. The other tests may over-reject."
IVW = "IVW ignores the noise in the first stage, so weak instruments bias it."
REFIT = "These results were stored before weakiv computed Hansen's J. Refit the model to get it."
#: Twice the usual rule of thumb, since vouching wrongly for a coefficient costs a test its size.
LARGE_F = 20


def set_notes(sets: Sequence[ConfidenceSet], weak: bool = False) -> list[str]:
    """Explain empty and unbounded sets, and those that touch a bound.

    ``weak`` says that the instruments are known to be why a set is unbounded.
    """
    notes = []
    if any(not found.intervals for found in sets):
        notes.append(
            "An empty set means that the test rejects every value, and so the model. It is not a "
            "sign of precision."
        )
    if not all(found.is_bounded for found in sets):
        cause = ": the instruments are too weak for it." if weak else "."
        notes.append(
            f"An unbounded set means that the test cannot rule out arbitrarily large effects{cause}"
        )
    if any(found.touches_bounds for found in sets):
        notes.append(
            "A set that touches a bound may go on past it: the bound, not the data, ends it."
        )
    return notes


def assumed(test: TestResult | ConfidenceSet) -> str:
    """What a test of one coefficient assumes of the others."""
    return f"{test.method} for one coefficient: {test.assumption}."


def cannot_reject(tests: Tests) -> bool:
    """Whether there are too few sign patterns for some test to reject anything."""
    return max(_smallest_pvalues(tests), default=0.0) > tests.alpha


def _smallest_pvalues(tests: Tests) -> list[float]:
    return list(filter(None, (row.test.smallest_pvalue for row in tests.rows if row.test)))


def test_notes(tests: Tests, weak: bool = False) -> list[str]:
    """What the rows of tests mean."""
    done = [row.test for row in tests.rows if row.test]
    notes = ["* Recommended test."] * any(row.starred for row in tests.rows)
    for row in tests.rows:
        if row.same:
            where = (
                "TestResult jointly," if tests.single and row in tests.joint else "In this model"
            )
            verb = "are" if len(row.same) > 1 else "is"
            notes.append(f"{where} {joined(row.same)} {verb} the same test as {row.label}.")
    if error := max((test.pvalue_error for test in done), default=0.0):
        bound = f"of about {number(error, 1)} at most" if error >= 1e-4 else "below 0.0001"
        notes.append(f"Simulated p-values have standard errors {bound}.")
    if smallest := _smallest_pvalues(tests):
        least, most = number(min(smallest), 2), number(max(smallest), 2)
        which = "the tests" if min(smallest) > tests.alpha else f"the tests that stop at {most}"
        notes.append(
            f"The smallest p-value that the sign flips allow is {least}"
            + (f", so {which} cannot reject at this level." if cannot_reject(tests) else ".")
        )
    notes += [assumed(test) for test in done if test.assumption]
    notes += [NOT_HANSEN for test in done if test.method == "J"]
    notes += set_notes(tests.sets, weak)
    notes += not_available({row.label: row.reason for row in tests.rows if row.reason})
    return list(dict.fromkeys(notes))


def not_available(reasons: Mapping[str, str]) -> list[str]:
    """Why each test has no result. Reasons that differ only in the test's name are said once."""
    shared: dict[str, list[str]] = {}
    for label, reason in reasons.items():
        shared.setdefault(reason.removeprefix(label), []).append(label)
    notes = []
    for rest, labels in shared.items():
        reason = reasons[labels[0]]
        named = len(labels) > 1 and reason != rest
        notes.append(f"n/a: each of {joined(labels)}{rest}" if named else f"n/a: {reason}")
    return notes


def rejections(checks: Mapping[str, DiagnosticRow], alpha: float) -> dict[str, float]:
    """The p-values of the overidentification tests that reject."""
    names = [name for name in ("Hansen J", "Minimum AR") if name in checks]
    return {name: checks[name].pvalue for name in names if checks[name].pvalue <= alpha}


def rejected_by(pvalues: Mapping[str, float]) -> str:
    """The tests that reject, as in "Hansen J (p = 0.0100)"."""
    shown = {name: f"= {probability(p)}".replace("= <", "< ") for name, p in pvalues.items()}
    return joined([f"{name} (p {pvalue})" for name, pvalue in shown.items()])


def rejection(by: str) -> str:
    """What a summary opens with when the model is rejected."""
    return (
        f"The overidentifying restrictions are rejected by {by}. Doubt the model: the tests and "
        "sets assume it, so the sets may look too precise."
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


def strong_nuisance(names: Sequence[str]) -> list[str]:
    """Point to the sharper tests, for the coefficients whose companions look strong."""
    if not names:
        return []
    return [
        f"For {joined(names)}, every other regressor has a conditional F above {LARGE_F}. If you "
        "can vouch for their strength, nuisance='strong' gives sharper tests."
    ]


def doubtful_nuisance(names: Sequence[str]) -> list[str]:
    """Warn of the coefficients whose companions were vouched for, and do not look strong."""
    if not names:
        return []
    return [
        f"For {joined(names)}, another regressor has a conditional F under {LARGE_F}, so the tests "
        "that rest on nuisance='strong' may over-reject."
    ]


def sample_notes(sample: FitInfo) -> list[str]:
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
