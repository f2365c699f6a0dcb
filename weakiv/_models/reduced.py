"""Results from published estimates, with no raw data."""

from __future__ import annotations

import pandas as pd
from numpy.typing import ArrayLike

from weakiv._errors import WeakIVError
from weakiv._inference.asymptotic import Asymptotic
from weakiv._reduced.estimators import two_stage_from
from weakiv._reduced.nulls import FixedSigma
from weakiv._reduced.published import read_reduced_form, read_summary_data
from weakiv._results.iv import IVResults
from weakiv._values.fit_info import ModelNames


def _check_paired(coef: object, se: object) -> None:
    """Rows and columns pair by position, so labels must not say otherwise."""
    if not (isinstance(coef, pd.DataFrame) and isinstance(se, pd.DataFrame)):
        return
    if len(coef) == len(se) and not coef.index.equals(se.index):
        raise WeakIVError(
            "coef and se have different row labels, or the same ones in another order. Align them, "
            "as with se.loc[coef.index], or pass arrays to pair the rows by position."
        )
    if list(coef.columns) == list(se.columns)[::-1] != list(se.columns):
        raise WeakIVError(
            "coef and se have the same columns in opposite orders. Put y1 first in both."
        )


def from_reduced_form(
    coef: ArrayLike, cov: ArrayLike | None = None, *, se: ArrayLike | None = None
) -> IVResults:
    """Run the tests on reduced-form estimates, with no raw data.

    Parameters
    ----------
    coef : array_like, k x 2
        The coefficients on the instruments in the regressions of y1 and of y2. In Mendelian
        randomisation, the outcome comes first and then the exposure.
    cov : array_like, 2k x 2k, optional
        The covariance of the two columns of ``coef``, stacked.
    se : array_like, k x 2, optional
        In place of ``cov``, the standard errors of ``coef`` when all its entries are independent:
        uncorrelated instruments, and a separate sample for each column.

    Returns
    -------
    IVResults
        2SLS, Wald and the effective F take the instruments as orthonormal. The robust tests are
        the same in any basis. With ``se``, ``estimates`` also has the inverse-variance-weighted
        estimate.

    Notes
    -----
    With ``se``, or a ``cov`` whose four k x k blocks are diagonal, time and memory grow in
    proportion to k, and the limit is 20,000 instruments. Otherwise it is 300.

    Examples
    --------
    >>> res = from_reduced_form([[0.3, 2.1], [0.25, 1.2]], se=[[0.1, 0.7], [0.14, 0.6]])
    >>> round(res.test(0, "AR").statistic, 2)
    12.19
    """
    if (cov is None) == (se is None):
        raise TypeError(
            "from_reduced_form takes either cov, the full covariance of coef, or se, the standard "
            f"errors of independent estimates. It was given {'neither' if se is None else 'both'}."
        )
    _check_paired(coef, se)
    form = read_reduced_form(coef, cov) if se is None else read_summary_data(coef, se)
    names = ModelNames("y1", ["y2"])
    inference = Asymptotic(FixedSigma(form), form, two_stage_from(form), None, ivw=se is not None)
    return IVResults(names, inference)
