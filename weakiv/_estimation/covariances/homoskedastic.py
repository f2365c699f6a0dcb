"""Independent rows with one variance, which makes Σ a Kronecker product."""

from __future__ import annotations

from typing import Self

import numpy as np

from weakiv._estimation.covariances.base import Covariance, CovarianceSpec


class Homoskedastic(Covariance):
    """The residuals' covariance, with the divisor n - K."""

    name, aliases = "nonrobust", ("unadjusted", "homoskedastic")
    linear_only = homoskedastic = True

    @classmethod
    def build(cls, given: CovarianceSpec) -> Self:
        correction, copies = given.correction("rows", default=True), given.frequencies
        return cls(nobs=given.nobs, description=cls.name, correction=correction, copies=copies)

    def estimate(
        self, errors: np.ndarray, basis: np.ndarray, regressors: int | None = None
    ) -> tuple[np.ndarray, bool]:
        variance = errors.T @ errors * (self.df_correction(regressors) / self.nobs)
        return np.kron(variance, basis.T @ basis), False

    def bootstrap_clusters(self, k: int) -> None:
        return None
