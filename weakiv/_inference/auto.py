"""What ``inference="auto"`` chooses. It looks at the design, and never at y1 or y2.

Every threshold is in ``weakiv._thresholds``.
"""

from __future__ import annotations

from scipy import special

from weakiv import _thresholds as limits
from weakiv._checks import MAX_INSTRUMENTS
from weakiv._errors import Remark, SingularCovarianceError, WeakIVError
from weakiv._inference.base import Inference
from weakiv._inference.inputs import Choice, FitInputs
from weakiv._inference.jackknife.scope import in_scope
from weakiv._inference.registry import INFERENCES
from weakiv._inference.size_distortion import SizePrediction, untrusted


def _chose(topic: str, what: str, why: str) -> Remark:
    return Remark(topic, f"inference='auto' chose {what}, because {why}.")


def _jackknife(why: str) -> Choice:
    return Choice("jackknife", _chose(why, "the jackknife", why))


def _fit(inputs: FitInputs, choice: Choice) -> Inference:
    return INFERENCES[choice.inference].fit(inputs, choice)


def fit_auto(inputs: FitInputs) -> Inference:
    """Try first whichever of the jackknife and the others is better, and then the other."""
    refusal = None
    if why := _why_jackknife(inputs):
        try:
            return _fit(inputs, _jackknife(why))
        except WeakIVError as error:
            if not _can_project(inputs):
                raise
            refusal = str(error)
    try:
        return _fit(inputs, inputs.once(_choose))
    except SingularCovarianceError as error:
        problem = error.problem
    if refusal is None and in_scope(inputs):
        why = "the instruments' covariance, which every other inference needs, is singular"
        try:
            return _fit(inputs, _jackknife(why))
        except WeakIVError as error:
            refusal = str(error)
    raise SingularCovarianceError(
        problem if refusal is None else f"{problem} Nor can the jackknife serve. {refusal}"
    )


def _can_project(inputs: FitInputs) -> bool:
    try:
        return inputs.prepared.projection is not None
    except WeakIVError:
        return False


def _instruments(inputs: FitInputs) -> int:
    """How many instruments are not redundant. Many are counted without making them dense."""
    prepared = inputs.prepared
    if prepared.checked or prepared.instruments <= limits.ALWAYS_JACKKNIFE:
        return prepared.projection.k
    from weakiv._inference.jackknife.build import count_instruments  # it loads much of scipy

    return count_instruments(inputs)


def _why_jackknife(inputs: FitInputs) -> str | None:
    """Why the jackknife is the better choice, if it is."""
    covariance, k = inputs.covariance, _instruments(inputs)
    if k > MAX_INSTRUMENTS:
        return f"no other inference serves more than {MAX_INSTRUMENTS} instruments"
    if covariance.homoskedastic or not in_scope(inputs):
        return None  # the first has an exact test, however many instruments there are
    if k > limits.ALWAYS_JACKKNIFE:
        return f"there are more than {limits.ALWAYS_JACKKNIFE} instruments"
    if k >= limits.SEVERAL_INSTRUMENTS and covariance.size <= limits.UNITS_EACH * k:
        return f"there are at most {limits.UNITS_EACH} {covariance.noun}s for each instrument"
    if k >= limits.SLOW_TO_RESAMPLE:
        choice = inputs.once(_choose)
        if choice.inference != "asymptotic" or choice.size_warning:
            return (
                "the asymptotic tests cannot be relied on with so many instruments in this sample"
            )
    return None


def _choose(inputs: FitInputs) -> Choice:
    """Keep the asymptotic tests where they hold their size, or else take the best that serves."""
    prediction, covariance = inputs.size, inputs.covariance
    sample = prediction.describe()
    if covariance.imposes_null:
        why = f"{covariance.name} errors are defined that way"
        reason = _chose("defined so", "to impose the null", why)
        return Choice("null-imposed", reason, _imposed_warning(prediction))
    size = prediction.size(from_design=True)
    stressed = size if covariance.homoskedastic else prediction.stressed_size()
    if size <= limits.LARGE_ENOUGH and stressed <= limits.LARGE_ENOUGH_STRESSED:
        why = f"there are enough: {sample}"
        return Choice("asymptotic", _chose("large", "the asymptotic tests", why))
    few = f"there are only {sample}"
    if covariance.homoskedastic:
        reason = _chose("exact F", "AR with its exact F distribution", few)
        return Choice("asymptotic", reason, only_ar=True)
    if _can_flip(prediction):
        return Choice("wild", _chose("wild", "wild sign flips", few))
    if prediction.imposed_size() < max(size, limits.LARGE_ENOUGH):
        why = f"{few}, and sign flips cannot serve this covariance"
        reason = _chose("cannot flip", "to impose the null", why)
        return Choice("null-imposed", reason, _imposed_warning(prediction))
    why = "sign flips cannot serve this fit, and imposing the null cannot allow for its controls"
    warning = untrusted("small", few) if size > limits.TRUSTED_SIZE else None
    return Choice("asymptotic", _chose("nothing better", "the asymptotic tests", why), warning)


def _can_flip(prediction: SizePrediction) -> bool:
    clusters = prediction.covariance.bootstrap_clusters(prediction.k)
    if clusters is None:
        return False
    if prediction.covariance.serial and not clusters.cosines:
        # Panel units are flipped whole, and a few long series are better served without.
        assert clusters.codes is not None
        return clusters.codes.max() + 1 >= max(2 * prediction.k + 3, 2 * limits.CLUSTERS_TO_REJECT)
    return True


def _imposed_warning(prediction: SizePrediction) -> Remark | None:
    clusters, sample = prediction.effective_clusters, prediction.describe()
    if clusters < limits.CLUSTERS_TO_IMPOSE or prediction.imposed_size() > limits.TRUSTED_SIZE:
        return untrusted("small", f"there are only {sample}")
    if clusters < special.chdtri(prediction.k, limits.NOMINAL):  # about the most that AR can be
        return untrusted("no power", f"the tests can hardly reject anything with only {sample}")
    return None
