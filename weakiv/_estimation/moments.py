"""GMM conditions, which are sums over rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from weakiv._estimation.covariances.base import Covariance
from weakiv._reduced.gmm.bounds import Box, UserFunction
from weakiv._reduced.gmm.conditions import Conditions


class RowConditions(Conditions):
    """GMM: the sum of a function over the rows."""

    def __init__(
        self,
        box: Box,
        function: UserFunction,
        jacobian: UserFunction | None,
        data: object,
        estimator: Covariance,
        centred: bool,
    ) -> None:
        assert function.shape is not None
        super().__init__(box, function.shape[1], function, jacobian)
        self.data, self.estimator, self.centred = data, estimator, centred
        self.fitted = self.setting.m if centred else None
        self.warned = False

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return self.function(theta, self.data).sum(axis=0)

    def linearise(self, values: Callable[[object], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        rows = values(self.data).reshape(self.estimator.nobs, -1)
        total = rows.sum(axis=0)
        return total, self.estimator.reduce(rows - total / len(rows) if self.centred else rows)

    def smooth(self, errors: np.ndarray) -> np.ndarray:
        return self.estimator.apply_kernel(errors, self.fitted)

    def covariance(self, errors: np.ndarray) -> np.ndarray:
        cov, repaired = self.estimator.meat(errors, self.fitted)
        if repaired and not self.warned:
            self.warned = True
            self.estimator.warn_repaired("the moments")
        return cov
