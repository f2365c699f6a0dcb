"""The linear IV model."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from weakiv._checks import check_flag
from weakiv._errors import WeakIVError, unknown, users_frame
from weakiv._estimation.covariances.base import Estimator, build_estimator
from weakiv._estimation.covariances.options import read_options
from weakiv._estimation.projection import project
from weakiv._models.fit import fit
from weakiv._progress import task
from weakiv._results.iv import IVResults
from weakiv._sample.columns import as_frame
from weakiv._sample.sample import Aligner, Dependence, build_sample, read_dependence
from weakiv._sample.syntax import split_formula

_COV_KEYWORDS = {
    "groups": None,
    "time": None,
    "maxlags": None,
    "kernel": "bartlett",
    "use_correction": None,
}


def _callers_scope() -> Mapping[str, Any]:
    """The variables of the first frame outside this package, for formulas to use."""
    frame = users_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class IVModel:
    """The model y1 = y2 β + X γ + u, with instruments Z that may be weak.

    With ``data``, each of ``y1``, ``y2``, ``X`` and ``Z`` is a formula or a list of column names.
    Without it, each is an array, Series or DataFrame. A formula runs as Python code; a name in a
    list never does.

    Parameters
    ----------
    y1
        The outcome.
    y2
        The endogenous regressor, or several.
    X : optional
        The exogenous controls.
    Z
        The excluded instruments; at most 300.
    data : DataFrame, optional
        A pandas or polars frame. It is never changed.
    cov_type : str, optional
        "HC0" to "HC3", "cluster", "HAC", "hac-panel", "hac-groupsum" or "nonrobust". The default
        is "cluster" given ``groups``, "HAC" given ``maxlags``, and otherwise "HC1".
    groups : name, list of names, or array, optional
        One or two columns of cluster ids, or the panel id for "hac-panel".
    maxlags : int, optional
        The kernel's bandwidth; by default ⌊4 (T/100)^(2/9)⌋ for T periods.
    kernel : {"bartlett", "parzen", "qs"}
    time : name or array, optional
        Integers, dates or periods. With it rows may come in any order, and lags count periods.
    use_correction : bool, optional
        Whether to apply the small-sample factor. The default follows statsmodels.
    weights : name or array, optional
        Analytic weights, as in weighted least squares.
    absorb : name, list of names, or array, optional
        Fixed effects. In a string, "+" separates effects and "^" interacts them.
    intercept : bool
        False leaves the intercept out, as does "0 +" or "- 1" in ``X``.
    missing : {"drop", "raise"}
        What to do about rows in which any input is missing.
    """

    def __init__(
        self,
        y1: Any,
        y2: Any,
        X: Any = None,
        Z: Any = None,
        data: Any = None,
        *,
        cov_type: str | None = None,
        groups: Any = None,
        maxlags: int | None = None,
        kernel: str = "bartlett",
        time: Any = None,
        use_correction: bool | str | None = None,
        weights: Any = None,
        absorb: Any = None,
        intercept: bool = True,
        missing: str = "drop",
    ) -> None:
        self._data = None if data is None else as_frame(data)
        arguments = {"y1": y1, "y2": y2, "X": X, "Z": Z, "groups": groups, "time": time}
        arguments |= {"weights": weights, "absorb": absorb}
        with task("Preparing the sample"):
            sample, columns = build_sample(
                arguments, self._data, _callers_scope(), intercept, missing
            )
            keywords = {"maxlags": maxlags, "kernel": kernel, "use_correction": use_correction}
            self._nobs = len(sample.rows)
            self._estimator = self._build_estimator(cov_type, sample.dependence, keywords)
            self._projection = project(sample, columns)

    def _build_estimator(self, cov_type: Any, dependence: Dependence, keywords: dict) -> Estimator:
        options = read_options(
            cov_type, groups=len(dependence.groups), time=dependence.time is not None, **keywords
        )
        return build_estimator(options, dependence, self._nobs)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **keywords: Any) -> IVModel:
        """Build a model from one formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x + [d ~ z1 + z2]"``, as in linearmodels, or ``"y ~ x | fe | d ~ z1 + z2"``, as
            in fixest. Unlike in linearmodels, there is an intercept unless the formula removes it.
        data : DataFrame
        **keywords
            The keyword arguments of ``IVModel``.

        Returns
        -------
        IVModel
        """
        parts = split_formula(formula)
        if parts.absorb:
            if keywords.get("absorb") is not None:
                raise WeakIVError("Fixed effects are in both the formula and absorb=. Use one.")
            keywords["absorb"] = parts.absorb
        return cls(parts.y1, parts.y2, parts.X or None, parts.Z, data, **keywords)

    @property
    def endog_names(self) -> str:
        """The name of the outcome, as in statsmodels."""
        return self._projection.names[-1]

    @property
    def exog_names(self) -> list[str]:
        """The names of the structural equation's regressors, in the order of ``params``."""
        projection, intercept = self._projection, self._projection.sample.intercept
        names = projection.names[: projection.p] + projection.names[-1 - projection.m : -1]
        return list(names) if intercept is None else [intercept, *names]

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        use_t: bool = False,
        inference: str = "asymptotic",
    ) -> IVResults:
        """Estimate the reduced form and its covariance.

        Parameters
        ----------
        cov_type : str, optional
        cov_kwds : dict, optional
            ``groups``, ``time``, ``maxlags``, ``kernel`` and ``use_correction``. Given either
            argument, the model's own covariance options are replaced and its rows are kept.
            Arrays have the length of the input.
        use_t : bool
            Refer AR/k to an F distribution, and the 2SLS table to t.
        inference : {"asymptotic", "null-imposed", "wild"}
            Where Σ and the null draws come from. Use "wild" with few clusters or a short series.

        Returns
        -------
        IVResults
        """
        estimator = self._estimator
        if cov_type is not None or cov_kwds:
            estimator = self._replace_covariance(cov_type, cov_kwds or {})
        with task("Fitting"):
            return fit(self, self._projection, estimator, check_flag("use_t", use_t), inference)

    def _replace_covariance(self, cov_type: Any, given: Mapping[str, Any]) -> Estimator:
        if not isinstance(given, Mapping):
            raise TypeError(f"cov_kwds must be a dict, not {type(given).__name__}.")
        for name in given:
            if name not in _COV_KEYWORDS:
                raise unknown("key in cov_kwds:", name, _COV_KEYWORDS)
        if cov_type is None and not {"groups", "maxlags"} & set(given):
            cov_type = self._estimator.options.kind  # never fall back from clusters unannounced
        keywords, sample = {**_COV_KEYWORDS, **given}, self._projection.sample
        aligner = Aligner(self._data, sample.total)
        groups, time = keywords.pop("groups"), keywords.pop("time")
        dependence = read_dependence(groups, time, self._data, aligner, sample.rows)
        return self._build_estimator(cov_type, dependence, keywords)

    def __repr__(self) -> str:
        projection = self._projection
        regressors = ", ".join(self.exog_names[-projection.m :])
        return (
            f"<IVModel: {self.endog_names} on {regressors}, "
            f"{projection.k} instrument(s), {projection.nobs:,} rows. See .fit()>"
        )
