"""Tests and confidence sets for IV models whose instruments may be weak."""

from weakiv import power
from weakiv._engines.pi import PI
from weakiv._engines.pivotal import CLC, LM1
from weakiv._errors import (
    CollinearityWarning,
    CovarianceWarning,
    GridWarning,
    SingularCovarianceError,
    SmallSampleWarning,
    WeakIVError,
    WeakIVWarning,
)
from weakiv._imported import from_linearmodels, from_reduced_form
from weakiv._model import IVModel
from weakiv._nonlinear.models import DistanceModel, MomentModel
from weakiv._nonlinear.results import MomentResults
from weakiv._results.iv import IVResults
from weakiv._results.region import ConfidenceRegion
from weakiv._results.table import table
from weakiv._results.values import ConfidenceSet, TestResult

__version__ = "0.1.0"

__all__ = [
    "CLC",
    "LM1",
    "PI",
    "CollinearityWarning",
    "ConfidenceRegion",
    "ConfidenceSet",
    "CovarianceWarning",
    "DistanceModel",
    "GridWarning",
    "IVModel",
    "IVResults",
    "MomentModel",
    "MomentResults",
    "SingularCovarianceError",
    "SmallSampleWarning",
    "TestResult",
    "WeakIVError",
    "WeakIVWarning",
    "from_linearmodels",
    "from_reduced_form",
    "power",
    "table",
]
