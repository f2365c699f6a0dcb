"""What ``inference="auto"`` chooses. It looks at the design, and never at y1 or y2."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from scipy import special

from weakiv._errors import counted
from weakiv._estimation.adequacy import NOMINAL, Adequacy
from weakiv._estimation.covariances.base import Covariance
from weakiv._estimation.prepared import Prepared
from weakiv._reduced.wild import Wild

#: The default is kept while AR's predicted size is under the first of these, and under the second
#: if the errors' variance grows with the instruments.
_LARGE_ENOUGH, _LARGE_ENOUGH_STRESSED = 0.0625, 0.0725
#: No inference is called trustworthy whose predicted size is above this.
_TRUSTED = 0.075
#: Null-imposed tests with a K of overlapping pieces held their size down to this many.
_PIECES_IMPOSED = 5
#: With fewer clusters there are under 40 pairs of sign patterns, so nothing is rejected at 5%.
_CLUSTERS_TO_REJECT = 6
#: An outcome is rare under this share of rows. With 2 to 5 events to each instrument, robust tests
#: then rejected 9% to 21% of true nulls under any inference, and with 10 at most 8%.
_RARE, _EVENTS_EACH = 0.2, 8


@dataclass(frozen=True)
class Choice:
    """An inference, the sentence that explains it, and any reason not to trust it."""

    inference: Literal["asymptotic", "null-imposed", "wild"]
    sentence: str
    doubt: str | None = None
    only_ar: bool = False  # AR is referred to F, and no other test can be relied on


def _untrusted(why: str) -> str:
    return f"No method can be trusted here: {why}. Treat every p-value and set as a rough guide."


def choose(adequacy: Adequacy) -> Choice:
    """Keep the default where it holds its size, and otherwise take the best that can serve."""
    covariance, sample = adequacy.covariance, adequacy.describe()

    def chose(what: str, why: str) -> str:
        return f"inference='auto' chose {what}, because {why}."

    if covariance.imposes_null:
        why = f"{covariance.name} errors are defined that way"
        return Choice("null-imposed", chose("to impose the null", why), _imposed_doubt(adequacy))
    size = adequacy.size(from_design=True)
    stressed = size if covariance.homoskedastic else adequacy.stressed_size()
    if size <= _LARGE_ENOUGH and stressed <= _LARGE_ENOUGH_STRESSED:
        return Choice("asymptotic", chose("the asymptotic tests", f"there are enough: {sample}"))
    few = f"there are only {sample}"
    if covariance.homoskedastic:
        return Choice("asymptotic", chose("AR with its exact F distribution", few), only_ar=True)
    if _can_flip(adequacy):
        return Choice("wild", chose("wild sign flips", few))
    if adequacy.imposed_size() < max(size, _LARGE_ENOUGH):
        why = f"{few}, and sign flips cannot serve this covariance"
        return Choice("null-imposed", chose("to impose the null", why), _imposed_doubt(adequacy))
    why = "sign flips cannot serve this fit, and imposing the null cannot allow for its controls"
    doubt = _untrusted(few)
    return Choice(
        "asymptotic", chose("the asymptotic tests", why), doubt if size > _TRUSTED else None
    )


def _can_flip(adequacy: Adequacy) -> bool:
    blocks = adequacy.covariance.blocks(adequacy.k)
    if blocks is None:
        return False
    if adequacy.covariance.serial and not blocks.cosines:
        # Panel units are flipped whole, and a few long series are better served without.
        assert blocks.codes is not None
        if blocks.codes.max() + 1 < max(2 * adequacy.k + 3, 2 * _CLUSTERS_TO_REJECT):
            return False
    return True


def _imposed_doubt(adequacy: Adequacy) -> str | None:
    if adequacy.pieces < _PIECES_IMPOSED or adequacy.imposed_size() > _TRUSTED:
        return _untrusted(f"there are only {adequacy.describe()}")
    if adequacy.pieces < special.chdtri(adequacy.k, NOMINAL):  # about the most that AR can be
        return _untrusted(f"the tests can hardly reject anything with only {adequacy.describe()}")
    return None


def rare_doubt(prepared: Prepared, covariance: Covariance, k: int) -> str | None:
    """Say so if a binary outcome has too few events. That changes no choice, since none helps."""
    if k == 1 or covariance.homoskedastic or (events := prepared.events) is None:
        return None
    if events >= min(_EVENTS_EACH * (k + 1), _RARE * covariance.nobs):
        return None
    name = prepared.outcome_name
    why = f"{name!r} has only {counted(events, 'event')}, too few to estimate a robust covariance"
    return (
        f"{_untrusted(f'{why} for {k} instruments')} Use one instrument or, to test for no effect "
        "with independent rows, cov_type='nonrobust'."
    )


def wild_doubt(wild: Wild) -> str | None:
    """Why sign flips may fail on this design, if they may."""
    if wild.count < _CLUSTERS_TO_REJECT:
        return _untrusted(f"{wild.count} {wild.unit} give too few sign patterns to reject at 5%")
    if wild.eta is not None and wild.eta <= max(wild.form.k - 1, 0):
        return _untrusted(
            f"the instruments rest on one or very few of the {wild.count:,} {wild.unit}"
        )
    return None
