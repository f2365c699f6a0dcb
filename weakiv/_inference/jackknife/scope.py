"""Which models the jackknife can serve, whatever their data."""

from __future__ import annotations

from weakiv._estimation.covariances.base import Covariance
from weakiv._inference.inputs import FitInputs

#: Covariances that say only which rows are independent, which is all that the jackknife needs.
NATIVE = ("HC0", "HC1", "cluster")
#: Covariances with the same independent units, but a formula that the jackknife would not use.
REPLACED = ("HC2", "HC3", "CR2", "CR3", "nonrobust")


def serves(covariance: Covariance) -> bool:
    """Whether the covariance is one of independent rows, or of one-way clusters."""
    return covariance.independent and covariance.name in (*NATIVE, *REPLACED)


def in_scope(inputs: FitInputs) -> bool:
    """Whether there is such a covariance, and one endogenous regressor."""
    return len(inputs.prepared.endogenous_names) == 1 and serves(inputs.covariance)
