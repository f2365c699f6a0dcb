"""When ``inference="auto"`` prefers the jackknife. It looks at the design, never at y1 or y2.

The thresholds come from the comparison in docs/judges.md.
"""

from __future__ import annotations

from weakiv._checks import MAX_INSTRUMENTS
from weakiv._estimation import automatic
from weakiv._estimation.adequacy import Adequacy
from weakiv._estimation.covariances.base import Covariance
from weakiv._estimation.prepared import Prepared
from weakiv._estimation.projection import Projection
from weakiv._estimation.scores import build_scores

#: These say only which rows are independent, which is all that the jackknife needs to know.
NATIVE = ("HC0", "HC1", "cluster")
#: These have the same independent units, but ask for a formula that the jackknife would not use.
REPLACED = ("HC2", "HC3", "CR2", "CR3", "nonrobust")

#: Past this many instruments even a large sample is spared the dense matrices of the other tests.
ALWAYS = 100
#: From this many, sign flips take seconds for a set, a hundred times as long as the jackknife.
_SLOW_TO_FLIP = 30
#: With this many instruments, and at most so many rows or clusters for each, Σ is estimated so
#: poorly that sign flips have no more power than the jackknife.
_SEVERAL, _UNITS_EACH = 20, 6

LAST_RESORT = (
    "inference='auto' chose the jackknife, because the instruments' covariance, which every other "
    "inference needs, is singular."
)


def serves(covariance: Covariance) -> bool:
    """Whether the covariance is one of independent rows, or of one-way clusters."""
    return covariance.independent and covariance.name in (*NATIVE, *REPLACED)


def in_scope(prepared: Prepared, covariance: Covariance) -> bool:
    """Whether the model is of a kind that the jackknife serves, whatever its data."""
    return len(prepared.endogenous_names) == 1 and serves(covariance)


def why_jackknife(prepared: Prepared, covariance: Covariance, k: int) -> str | None:
    """The sentence that explains the jackknife, if it is the better choice for k instruments."""
    if k > MAX_INSTRUMENTS:
        why = f"no other inference serves more than {MAX_INSTRUMENTS} instruments"
    elif covariance.homoskedastic or not in_scope(prepared, covariance):
        return None  # the first has an exact test, however many instruments there are
    elif k > ALWAYS:
        why = f"there are more than {ALWAYS} instruments"
    elif k >= _SEVERAL and covariance.size <= _UNITS_EACH * k:
        why = f"there are at most {_UNITS_EACH} {covariance.noun}s for each instrument"
    elif k >= _SLOW_TO_FLIP and not _default_holds(prepared.projection, covariance):
        why = "the asymptotic tests cannot be relied on with so many instruments in this sample"
    else:
        return None
    return f"inference='auto' chose the jackknife, because {why}."


def _default_holds(projection: Projection, covariance: Covariance) -> bool:
    regressors = projection.counted(covariance.clusters) + projection.p
    choice = automatic.choose(Adequacy(build_scores(projection), covariance, regressors))
    return choice.inference == "asymptotic" and choice.doubt is None
