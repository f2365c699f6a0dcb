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

    Returns
    -------
    IVResults or LocalProjectionResults
        A ``model`` has only ``endog_names`` and ``exog_names``, since the file holds no data.
    """
    found = files.read(path)
    if not isinstance(found, IVResults | LocalProjectionResults):
        raise WeakIVError(f"{os.fspath(path)!r} does not hold weakiv's results.")
    return found
