"""Checking a reduced form that the user gives as estimates with their covariance."""

from __future__ import annotations

import numpy as np

from weakiv._checks import MAX_INSTRUMENTS, check_array
from weakiv._errors import WeakIVError, counted
from weakiv._numerics.linalg import definite_factor, definite_factors, norms
from weakiv._reduced.form import ReducedForm, standardise
from weakiv._reduced.sigma import IndependentSigma

#: The null draws for this many independent instruments take about 300 MB.
MAX_INDEPENDENT = 20_000
#: No standard error is taken as less than this share of its column's estimates. That moves AR by
#: the square of the share times the other column's t-ratio, which is kept under the second.
_TRACE, _HARMLESS = 1e-8, 1e-5


def _read_pairs(name: str, values: object, what: str) -> np.ndarray:
    pairs = np.atleast_2d(check_array(name, values))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size:
        raise WeakIVError(
            f"{name} has shape {pairs.shape} and must be k x 2: a row per instrument, with its "
            f"{what} for y1 and then for y2. To join two columns, use numpy.column_stack."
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


def _least_errors(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The standard errors that stand in for none, shaped like ``values``.

    An estimate with no error is the limit of ever more precise ones, but a set cannot be located
    once a t-ratio nears the inverse of a float's precision. Each column is measured against the
    other's errors, so the instruments' units do not matter.
    """
    other = errors[:, ::-1]
    with np.errstate(all="ignore"):
        ratios = norms((values / errors).T)[::-1]
        least = np.minimum(_TRACE, _HARMLESS / ratios) * norms((values / other).T) * other
    return np.where(np.isfinite(least), least, 0.0)


def _with_traces(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The variances, with none left under its trace."""
    least = _least_errors(values, np.sqrt(abs(variances))) ** 2
    # Zero is taken at its word only for the first stage, and a negative variance never is.
    raised = (variances < least) & np.column_stack([variances[:, 0] > 0, variances[:, 1] >= 0])
    return np.where(raised, least, variances)


def read_reduced_form(coef: object, cov: object) -> ReducedForm:
    """Check estimates and their full covariance."""
    values = _read_pairs("coef", coef, "coefficient")
    k = len(values)
    own = _diagonal_blocks(cov, k)
    if own is not None:
        own[:, [0, 1], [0, 1]] = _with_traces(values, own[:, [0, 1], [0, 1]])
        roots = definite_factors("cov", own).transpose(1, 2, 0)
        return standardise(values.T, roots, IndependentSigma)
    if k > MAX_INSTRUMENTS and np.shape(np.asarray(cov)) == (2 * k, 2 * k):
        raise WeakIVError(
            f"There are {k:,} instruments, and the limit is {MAX_INSTRUMENTS} when cov has entries "
            "between different instruments. If they are independent, make those entries exactly 0, "
            "or pass se= in place of cov."
        )
    matrix = check_array("cov", cov)
    if matrix.shape == (2 * k, 2 * k):
        variances = _with_traces(values, matrix.diagonal().reshape(2, k).T)
        np.fill_diagonal(matrix, variances.T.ravel())
    why = f"coef has {counted(k, 'instrument')}, and cov covers its two columns stacked"
    factor = definite_factor("cov", matrix, 2 * k, why).reshape(2 * k, 2, k)
    return standardise(values.T, factor)


def read_summary_data(coef: object, se: object) -> ReducedForm:
    """Check estimates that are all independent, and their standard errors."""
    values = _read_pairs("coef", coef, "coefficient")
    errors = _read_pairs("se", se, "standard error")
    if len(errors) != len(values):
        raise WeakIVError(
            f"se has {counted(len(errors), 'row')} and coef has {len(values):,}. Each needs a row "
            "for every instrument."
        )
    least = _least_errors(values, abs(errors))
    # A lone zero was probably rounded. A whole column of them is a first stage with no error.
    stated = errors.copy()
    if not errors[:, 1].any():
        stated[:, 1] = least[:, 1]
    bad = np.flatnonzero((stated <= 0).any(axis=1))
    if len(bad):
        raise WeakIVError(
            f"se must be above 0, and is not in {counted(len(bad), 'row')}: the first is at "
            f"position {bad[0]}, with {errors[bad[0]].tolist()}. Check that coef and se are not "
            "swapped, and leave out any instrument whose standard error was rounded to 0."
        )
    roots = np.eye(2)[..., None] * np.maximum(errors, least).T
    return standardise(values.T, roots, IndependentSigma)
