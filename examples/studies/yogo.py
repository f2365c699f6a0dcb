"""Yogo's (2004) data, and designs calibrated to them."""

import os
from pathlib import Path

import numpy as np
from elasticity import load_yogo

from weakiv import power

INSTRUMENTS = ["z1", "z2", "z3", "z4"]
FILES = {
    "Australia": "AUL", "Canada": "CAN", "France": "FR", "Germany": "GER", "Italy": "ITA",
    "Japan": "JAP", "Netherlands": "NTH", "Sweden": "SWD", "Switzerland": "SWT",
    "United Kingdom": "UK", "United States": "USA",
}  # fmt: skip


def countries():
    folder = Path(os.environ.get("WEAKIV_DATA", ""), "yogo")
    if not folder.is_dir():
        print("\nSkipped a study: set WEAKIV_DATA to a folder that holds Yogo's files in yogo/.")
        return
    for country, prefix in FILES.items():
        data = load_yogo(folder / f"{prefix}Q.txt")
        yield country, data[data["date"] >= 1970.25].dropna()


def calibrate(data, regressor, beta=None):
    """Andrews' D.1: the first stage, and the Newey-West covariance of the centred moments."""
    data = data - data.mean()
    Z, y, x = data[INSTRUMENTS].to_numpy(), data["dc"].to_numpy(), data[regressor].to_numpy()
    fitted = Z @ np.linalg.lstsq(Z, x)[0]
    beta = fitted @ y / (fitted @ x) if beta is None else beta
    moments = np.hstack([Z * (y - beta * x)[:, None], Z * x[:, None]])
    moments -= moments.mean(axis=0)
    cov = moments.T @ moments
    for lag in (1, 2, 3):
        cross = moments[lag:].T @ moments[:-lag]
        cov += (1 - lag / 4) * (cross + cross.T)
    return power.Design(Z.T @ x, cov)
