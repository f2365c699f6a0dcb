"""Settling a Σ that the design makes singular, and saying what was found."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from weakiv._errors import USE_AUTO, CovarianceWarning, SingularCovarianceError, warn
from weakiv._reduced import singular
from weakiv._reduced.nulls import FixedSigma
from weakiv._reduced.wild import Wild

_Source = TypeVar("_Source", FixedSigma, Wild)


def settle(source: _Source, enough_units: bool, cause: str | None) -> _Source:
    """Merge the cells in which nothing varies, and refuse if Ω is singular even so.

    With ``enough_units``, a singular Σ is the design's doing and not that of a short estimate.
    """
    form = source.form
    if not form.sigma.regular:
        dead, silent = singular.dead_instruments(form)
        if silent and 0 < dead.shape[1] <= form.k - form.m:
            source = source.within(singular.complement(dead))
    if singular.is_singular_everywhere(source.form):
        cause = cause or "This happens when an instrument varies in only one row or one cluster."
        raise SingularCovarianceError(
            f"The estimated covariance of the instruments is singular, so no "
            f"test can be computed. {cause} Drop or merge such instruments. {USE_AUTO}"
        )
    flat = not source.form.sigma.regular or singular.is_exact(source.form)
    if isinstance(source, FixedSigma) and enough_units and flat:
        return replace(source, structural=True)
    return source


def remarks(source: FixedSigma | Wild, instruments: int, names: tuple[str, str]) -> list[str]:
    """Notes for the summary. Those that cast doubt on a result are warnings too."""
    form, (outcome, regressor), notes, doubts = source.form, names, [], []
    if form.k < instruments:
        doubts.append(
            f"Neither {outcome!r} nor {regressor!r} varies within some cells of the instruments. "
            f"Those cells were merged, which leaves {form.k} of the {instruments} instruments."
        )
    for pole in singular.poles(form) if source.structural else []:
        if pole.at_infinity:
            notes.append(
                f"{regressor!r} does not vary within some cells of the instruments, so the "
                "covariance is singular. The tests allow for that."
            )
        else:
            beta = round(float(form.coordinates.beta_at(np.array([pole.angle]))[0]), 10) + 0.0
            doubts.append(
                f"With a coefficient of {beta:.6g}, {outcome!r} has no error in some cells of the "
                "instruments, as when a rare outcome has no events there. Their variance is "
                "estimated as 0, so tests of nearby values rest on the other cells alone."
            )
    for doubt in doubts:
        warn(doubt, CovarianceWarning)
    return notes + doubts
