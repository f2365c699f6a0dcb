"""Checking a reduced form that the user gives as estimates with their covariance."""

from __future__ import annotations

import numpy as np

from weakiv._checks import MAX_INSTRUMENTS, check_array
from weakiv._errors import WeakIVError, counted
from weakiv._numerics.linalg import definite_factor, definite_factors
from weakiv._reduced.form import ReducedForm, standardise
from weakiv._reduced.sigma import IndependentSigma

#: The null draws for this many independent instruments take about 300 MB.
MAX_INDEPENDENT = 20_000


def _read_pairs(name: str, values: object, what: str) -> np.ndarray:
    pairs = np.atleast_2d(check_array(name, values))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size:
        raise WeakIVError(
            f"{name} has shape {pairs.shape} and must be k x 2: a row per instrument, with its "
            f"{what} for y1 and then for y2."
        )
    if len(pairs) > MAX_INDEPENDENT:
        raise WeakIVError(
            f"There are {len(pairs):,} instruments, and the limit is {MAX_INDEPENDENT:,} even for "
            "independent ones. Use fewer, chosen without looking at these estimates."
        )
    return pairs


def _diagonal_blocks(cov: object, k: int) -> np.ndarray | None:
    """Each instrument's own 2 x 2 covariance, if ``cov`` holds nothing else."""
    # For thousands of instruments, the copy that checking makes would take gigabytes.
    is_plain = isinstance(cov, np.ndarray) and cov.dtype.kind == "f"
    matrix = np.asarray(cov) if is_plain else check_array("cov", cov)
    if matrix.shape != (2 * k, 2 * k):
        return None
    places = np.arange(2 * k).reshape(2, k).T
    own = check_array("cov", matrix[places[:, :, None], places[:, None]])
    return own if np.count_nonzero(own) == np.count_nonzero(matrix) else None


def read_reduced_form(coef: object, cov: object) -> ReducedForm:
    """Check estimates and their full covariance."""
    values = _read_pairs("coef", coef, "coefficient")
    k = len(values)
    own = _diagonal_blocks(cov, k)
    if own is not None:
        roots = definite_factors("cov", own).transpose(1, 2, 0)
        return standardise(values.T, roots, IndependentSigma)
    if k > MAX_INSTRUMENTS and np.shape(np.asarray(cov)) == (2 * k, 2 * k):
        raise WeakIVError(
            f"There are {k:,} instruments, and the limit is {MAX_INSTRUMENTS} when cov has entries "
            "between different instruments. If they are independent, make those entries exactly 0, "
            "or pass se= in place of cov."
        )
    why = f"coef has {counted(k, 'instrument')}, and cov covers its two columns stacked"
    return standardise(values.T, definite_factor("cov", cov, 2 * k, why).reshape(2 * k, 2, k))


def read_summary_data(coef: object, se: object) -> ReducedForm:
    """Check estimates that are all independent, and their standard errors."""
    values, errors = (
        _read_pairs("coef", coef, "coefficient"),
        _read_pairs("se", se, "standard error"),
    )
    if len(errors) != len(values):
        raise WeakIVError(
            f"se has {counted(len(errors), 'row')} and coef has {len(values):,}. Each needs a row "
            "for every instrument."
        )
    bad = np.flatnonzero((errors <= 0).any(axis=1))
    if len(bad):
        raise WeakIVError(
            f"se must be above 0, and is not in {counted(len(bad), 'row')}: the first is at "
            f"position {bad[0]}, with {errors[bad[0]].tolist()}. Check that coef and se are not "
            "swapped, and leave out any instrument whose standard error was rounded to 0."
        )
    return standardise(values.T, np.eye(2)[..., None] * errors.T, IndependentSigma)
