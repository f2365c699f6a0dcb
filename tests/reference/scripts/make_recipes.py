"""Writes recipes.json. See the README of the folder above."""

import json
import sys
from contextlib import redirect_stdout
from importlib.metadata import version

from causaldata import mortgages
from doubleml import DoubleMLData, DoubleMLPLIV
from linearmodels.datasets import card
from rdrobust import rdrobust
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

men = mortgages.load_pandas().data
with redirect_stdout(sys.stderr):  # it prints a note on the running variable
    jump = rdrobust(men.home_ownership, men.qob_minus_kw, fuzzy=men.vet_wwko, p=2, h=12, vce="hc0")

controls = ["exper", "black", "smsa", "south", "smsa66"]
data = card.load()[["lwage", "educ", "nearc4", *controls]]
learner = make_pipeline(PolynomialFeatures(3), StandardScaler(), RidgeCV())
learned = DoubleMLPLIV(
    DoubleMLData(data, "lwage", "educ", controls, "nearc4"), learner, learner, learner
)
learned.set_sample_splitting(list(KFold(5, shuffle=True, random_state=0).split(data)))
learned.fit()

cases = {
    "discontinuity": {
        "source": f"Python, rdrobust {version('rdrobust')}: p=2, h=12, vce='hc0', 'Conventional'",
        "estimate": jump.coef.iloc[0, 0],
        "standard error": jump.se.iloc[0, 0],
    },
    "learner": {
        "source": f"Python, DoubleML {version('doubleml')}: DoubleMLPLIV, on the same folds",
        "estimate": learned.coef[0],
        "standard error": learned.se[0],
    },
}
print(json.dumps(cases, indent=1))
