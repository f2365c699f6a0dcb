"""The strength of the first stage, and whether LM and CQLR can lose their power."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from weakiv._checks import check_share, choose
from weakiv._errors import WeakIVError
from weakiv._numerics.linalg import norms
from weakiv._reduced.form import ReducedForm, on_circle
from weakiv._report.text import number
from weakiv._storage.state import State, Stored


def _wald(values: np.ndarray, factor: np.ndarray) -> float:
    """v' Var(v)⁻¹ v from a factor of the variance."""
    scale = norms(factor.T) + 1e-300
    _, singular, axes = np.linalg.svd(factor / scale, full_matrices=False)
    return float(np.square(axes @ (values / scale) / np.maximum(singular, 1e-150)).sum())


class FirstStage(Stored, tag="FirstStage"):
    """How strongly the instruments predict the endogenous regressors.

    ``f_statistic``, ``effective_f`` and ``partial_r2`` are floats, or Series by regressor when
    there are several.
    """

    def __init__(self, form: ReducedForm, names: tuple[str, ...], rows: tuple | None) -> None:
        self._form, self._names, self._rows = form, names, rows
        values, factor = form.original()
        self._values, self._factor = values[1:], factor[:, 1:]

    def _state(self) -> State:
        return {"form": self._form, "names": self._names, "rows": self._rows}

    def _by_regressor(self, values: Sequence[float] | np.ndarray) -> float | pd.Series:
        return float(values[0]) if len(values) == 1 else pd.Series(values, self._names)

    @property
    def f_statistic(self) -> float | pd.Series:
        """The Wald statistic for the instruments under the chosen covariance, over k."""
        pairs = zip(self._values, self._factor.swapaxes(0, 1), strict=True)
        return self._by_regressor([_wald(*pair) / self._form.k for pair in pairs])

    @property
    def effective_f(self) -> float | pd.Series:
        """The effective F of Montiel Olea and Pflueger (2013)."""
        return self._by_regressor(
            norms(self._values) ** 2 / np.square(self._factor).sum(axis=(0, 2))
        )

    @property
    def partial_r2(self) -> float | pd.Series:
        """The share of a regressor's variance, given the controls, that the instruments explain."""
        fitted, left = (norms(part.T[1:]) ** 2 for part in self._need_rows("partial_r2"))
        return self._by_regressor(fitted / (fitted + left))

    @property
    def conditional_f(self) -> pd.Series:
        """The conditional F of Sanderson and Windmeijer (2016) for each regressor."""
        k, m = self._form.k, self._form.m
        scale = norms(self._values)[:, None] + 1e-300
        values, factor = self._values / scale, self._factor / scale
        statistics = []
        for j in range(m):
            contrast = np.ones(m)
            others = np.arange(m) != j
            contrast[others] = -np.linalg.lstsq(values[others].T, values[j], rcond=None)[0]
            statistics.append(_wald(contrast @ values, contrast @ factor) / (k - m + 1))
        return pd.Series(statistics, self._names, name="conditional F")

    def _need_rows(self, what: str) -> tuple:
        if self._rows is None:
            raise WeakIVError(f"{what} needs the raw data, which from_reduced_form does not have.")
        return self._rows

    def critical_value(
        self,
        tau: float = 0.10,
        estimator: Literal["2SLS", "LIML", "simplified"] = "2SLS",
        alpha: float = 0.05,
    ) -> float:
        """The effective F above which the instruments count as strong.

        Parameters
        ----------
        tau : float
            The largest bias to tolerate, as a share of the worst-case benchmark.
        estimator : {"2SLS", "LIML", "simplified"}
            Whose bias. "simplified" is conservative for both.
        alpha : float
            The level of the test that the instruments are weak.

        Returns
        -------
        float
        """
        tau, alpha = check_share("tau", tau), check_share("alpha", alpha)
        whose = choose("estimator", estimator, {n: n for n in ("2SLS", "LIML", "simplified")})
        if self._form.m > 1:
            raise WeakIVError(
                "The effective F has critical values for one endogenous regressor only. With "
                "several, look at conditional_f."
            )
        if whose == "LIML":
            self._need_rows("LIML's critical value")
        blocks = self._form.sigma.blocks
        x = (1.0 if whose == "simplified" else _worst_bias(blocks, whose == "LIML")) / tau
        roots = np.linalg.eigvalsh(blocks[1, :, 1])
        roots /= roots.sum()
        df = (1 + 2 * x) / (roots @ roots + 2 * x * roots[-1])
        return float(special.chndtrix(1 - alpha, df, df * x) / df)

    def __repr__(self) -> str:
        if self._form.m > 1:
            listed = ", ".join(f"{n} {number(f)}" for n, f in self.conditional_f.items())
            return f"First stage: conditional F of {listed}."
        return f"First stage: F {number(self.f_statistic)}, effective F {number(self.effective_f)}."


def _worst_bias(blocks: np.ndarray, liml: bool) -> float:
    """B of Montiel Olea and Pflueger. The residuals have unit covariance in these coordinates."""

    def bias(angle: float) -> float:
        b = on_circle(np.array([angle]))[0]
        turned = np.tensordot(b, blocks, 1)
        own, cross = b @ turned, turned[:, 1]
        g = b[1] if liml else 0.0
        roots = np.linalg.eigvalsh(cross + cross.T - g * own)[[0, -1]]
        worst = abs(np.trace(cross) - g * np.trace(own) - roots).max()
        return float(worst / np.sqrt(np.trace(own) * np.trace(blocks[1, :, 1])))

    angles = np.linspace(-np.pi / 2, np.pi / 2, 129)
    for _ in range(6):
        values = [bias(angle) for angle in angles]
        best, step = angles[np.argmax(values)], angles[1] - angles[0]
        angles = np.linspace(best - step, best + step, 11)
    return max(values)


@dataclass(frozen=True, repr=False, eq=False)
class ScoreDiagnostic(Stored, tag="ScoreDiagnostic"):
    """Whether LM and CQLR can lose all power at a null value (Moreira and Ridder, section 6).

    Attributes
    ----------
    beta0 : float
    eigenvalues : ndarray
        Of C + C', in ascending order, where C = Cov(R2, R b0).
    mixed_signs : bool
        If true, then for some first stages LM's power stays bounded however wrong ``beta0`` is.
    """

    beta0: float
    eigenvalues: np.ndarray
    mixed_signs: bool

    def __repr__(self) -> str:
        if self.mixed_signs:
            verdict = "have mixed signs, so LM and CQLR can lose all power for some first stages"
        else:
            verdict = "have one sign, so LM and CQLR cannot lose all power"
        return f"At beta0 = {self.beta0:.10g} the eigenvalues {verdict}."


def score_diagnostic(form: ReducedForm, beta0: float) -> ScoreDiagnostic:
    """Compute the diagnostic for one regressor."""
    factor = form.original()[1]
    errors, regressor = factor[:, 0] - beta0 * factor[:, 1], factor[:, 1]
    cross = regressor.T @ errors
    values = np.linalg.eigvalsh(cross + cross.T)
    # Signs are read in unit-free coordinates, where rounding is the same size everywhere.
    scaled = cross / norms(regressor.T) / norms(regressor.T)[:, None]
    noise = 1e-12 * (norms(errors.T) / norms(regressor.T)).max()
    low, high = np.linalg.eigvalsh(scaled + scaled.T)[[0, -1]]
    values.flags.writeable = False
    return ScoreDiagnostic(beta0, values, bool(low < -noise and high > noise))
