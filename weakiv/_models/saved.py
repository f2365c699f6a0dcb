"""Results from a file."""

from __future__ import annotations

import os

from weakiv._errors import WeakIVError
from weakiv._results.iv import IVResults
from weakiv._results.local_projection import LocalProjectionResults
from weakiv._storage import files


def load(path: str | os.PathLike[str]) -> IVResults | LocalProjectionResults:
    """Open results that ``save`` wrote, in this or any earlier release. No code in the file runs.

    Parameters
    ----------
    path : str or path-like
        The file to open.

    Returns
    -------
    IVResults or LocalProjectionResults
        Results with every test, set, summary and table. The file does not hold the data frame, so
        their ``model`` has only ``endog_names`` and ``exog_names``, and they have no residuals.

    Raises
    ------
    WeakIVError
        If the file is damaged, is a pickle, or was saved by a newer release.

    See Also
    --------
    IVResults.save : Write such a file.

    Examples
    --------
    >>> import weakiv
    >>> from linearmodels.datasets import card
    >>> res = weakiv.IVModel("lwage", "educ", "exper + black", "nearc4", card.load()).fit()
    >>> res.save("card.weakiv")
    >>> weakiv.load("card.weakiv").nobs
    3010
    """
    found = files.read(path)
    if not isinstance(found, IVResults | LocalProjectionResults):
        raise WeakIVError(f"{os.fspath(path)!r} does not hold weakiv's results.")
    return found
