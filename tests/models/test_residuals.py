"""Fitted values and residuals of the structural equation, against linearmodels."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from support import model, simulated

import weakiv

DATA = simulated(n=1500, firms=300, strength=1).rename(index=lambda row: f"row {row}")
DATA = DATA.assign(y=DATA.y.mask(DATA.region == 3))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("ours", "controls"),
    [
        ({}, "1 + x1 + x2"),
        ({"X": "0 + x1"}, "x1"),
        ({"X": None}, "1"),
        ({"X": "x1 + C(firm)"}, "1 + x1 + C(firm)"),
        ({"absorb": "year[x1]", "X": "x2"}, "1 + x2 + C(year) + C(year):x1"),
    ],
)
def test_they_are_those_of_linearmodels(ours, controls, weights):
    used = DATA.dropna()
    formula = f"y ~ {controls} + [d ~ z1 + z2 + z3]"
    theirs = IV2SLS.from_formula(formula, used, weights=used[weights] if weights else None).fit()
    built = model(DATA, weights=weights, **ours)
    for _ in range(2):
        fitted, residuals = built._fitted_and_residuals([theirs.params["d"]])
        # Both are least squares in double precision; iterative demeaning stops at about 1e-10.
        pd.testing.assert_series_equal(residuals, theirs.resids, rtol=0, atol=1e-8)
        np.testing.assert_allclose(fitted, theirs.fitted_values.iloc[:, 0], rtol=0, atol=1e-8)
        built._prepared._projection = None  # as with more instruments than can be projected


def test_an_imported_fit_keeps_the_labels_of_its_rows():
    theirs = IV2SLS.from_formula("y ~ 1 + x1 + [d ~ z1 + z2]", DATA.dropna()[::-1]).fit()
    pd.testing.assert_series_equal(weakiv.from_linearmodels(theirs).resid, theirs.resids)
