"""Results from what the user already has: a linearmodels fit, or published estimates."""

from __future__ import annotations

from typing import Any

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._models.iv import IVModel
from weakiv._reduced.estimators import two_stage_from
from weakiv._reduced.form import read_reduced_form
from weakiv._reduced.nulls import FixedSigma
from weakiv._results.facts import ModelNames
from weakiv._results.iv import IVResults
from weakiv._types import Inference

_KERNELS = {
    "bartlett": "bartlett",
    "newey-west": "bartlett",
    "parzen": "parzen",
    "gallant": "parzen",
    "qs": "qs",
    "quadratic-spectral": "qs",
    "andrews": "qs",
}


def from_reduced_form(coef: Any, cov: Any) -> IVResults:
    """Run the tests on reduced-form estimates, with no raw data.

    Parameters
    ----------
    coef : array_like, k x 2
        The coefficients on the instruments in the regressions of y1 and of y2.
    cov : array_like, 2k x 2k
        The covariance of the two columns of ``coef``, stacked.

    Returns
    -------
    IVResults
        2SLS, Wald and the effective F take the instruments as orthonormal. The robust tests are
        the same in any basis.
    """
    form = read_reduced_form(coef, cov)
    return IVResults(ModelNames("y1", ["y2"]), FixedSigma(form), form, two_stage_from(form), None)


def from_linearmodels(fitted: Any, *, inference: Inference = "asymptotic") -> IVResults:
    """Get robust inference for a linearmodels fit, on its rows, weights and covariance.

    Parameters
    ----------
    fitted
        The results of ``IV2SLS``, ``IVLIML``, ``IVGMM`` or ``IVGMMCUE``.
    inference : {"asymptotic", "null-imposed", "wild"}
        As in ``IVModel.fit``.

    Returns
    -------
    IVResults
        Its ``params`` are 2SLS, whichever estimator was fitted.
    """
    model: Any = getattr(fitted, "model", None)
    if not hasattr(model, "instruments") or not hasattr(fitted, "cov_config"):
        raise TypeError(
            "from_linearmodels takes the result of .fit() on IV2SLS, IVLIML or IVGMM, not "
            f"{type(fitted).__name__}."
        )
    # Its frames share rows by position; their indexes may be duplicated or differ.
    y1, y2, X, Z = (
        part.pandas.reset_index(drop=True)
        for part in (model.dependent, model.endog, model.exog, model.instruments)
    )
    weights = np.asarray(model.weights.ndarray).ravel()
    built = IVModel(
        y1,
        y2,
        X,
        Z,
        weights=None if (weights == weights[0]).all() else weights,
        intercept=False,
        **_covariance(fitted),
    )
    return built.fit(use_t=bool(fitted.debiased), inference=inference)


def _covariance(fitted: Any) -> dict[str, Any]:
    kind, config, debiased = str(fitted.cov_type).lower(), fitted.cov_config, bool(fitted.debiased)
    if kind in ("robust", "heteroskedastic"):
        return {"cov_type": "HC1" if debiased else "HC0"}
    if kind in ("unadjusted", "homoskedastic"):
        return {"cov_type": "nonrobust", "use_correction": debiased}
    if kind in ("clustered", "one-way"):
        clusters = config.get("clusters")
        groups = np.arange(fitted.nobs) if clusters is None else np.asarray(clusters)
        return {"cov_type": "cluster", "groups": groups, "use_correction": debiased}
    if kind != "kernel":
        raise WeakIVError(f"linearmodels' cov_type={kind!r} has no match. Use IVModel directly.")
    if config.get("bandwidth") is None:
        raise WeakIVError("This fit does not record its bandwidth. Refit it with bandwidth=.")
    kernel = _KERNELS[config.get("kernel", "bartlett").lower()]
    lags = config["bandwidth"] if kernel == "qs" else int(config["bandwidth"])
    return {"cov_type": "HAC", "kernel": kernel, "maxlags": lags, "use_correction": debiased}
