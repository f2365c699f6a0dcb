"""Power in a design estimated from the user's own data."""

from __future__ import annotations

from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from weakiv._errors import SingularCovarianceError, WeakIVError, WeakIVWarning, warn
from weakiv._numerics.chisq import TINY
from weakiv._reduced.form import ReducedForm
from weakiv.power._designs import Design, concentration
from weakiv.power._simulate import simulate


class _EstimatedPower(pd.DataFrame):
    """A table of rates that prints with the note that they are estimates."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs.get('note', '')}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"{table}<p><small>{self.attrs.get('note', '')}</small></p>"


def estimated_power(
    form: ReducedForm, betas: ArrayLike, methods: Any, keywords: dict[str, Any]
) -> pd.DataFrame:
    """Simulate power with a fit's own covariance and first stage.

    The estimated first stage is longer than the true one on average, so it is shrunk first.
    """
    if form.m > 1:
        raise WeakIVError("power is defined for one endogenous regressor only.")
    if not form.sigma.regular:
        raise SingularCovarianceError(
            "power needs the whole covariance of the reduced form, and it is singular. Use fewer "
            "instruments or more clusters."
        )
    values, factor = form.original()
    # The first-stage Wald statistic has mean λ + k, so its positive part less k estimates λ.
    wald = concentration(values[1], factor)
    strength = max(wald - form.k, 0.0)
    if not strength:
        warn(
            "The first-stage F is below 1, so the estimated strength is 0 and no test has power.",
            WeakIVWarning,
        )
    flat = factor.reshape(len(factor), -1)
    design = Design(values[1] * (strength / max(wald, TINY)) ** 0.5, flat.T @ flat)
    rates = simulate(design, betas, methods, **keywords)
    table = _EstimatedPower(rates)
    table.attrs = rates.attrs | {
        "note": "These rates are estimates: they take the estimated covariance as true, and\n"
        f"the first-stage strength as {strength:.4g} ({wald:.4g} before removing its upward bias)."
    }
    return table
