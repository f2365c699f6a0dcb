"""A model with no robust test still has its 2SLS."""

import inspect

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from support import model, simulated

import weakiv

DATA = simulated(firms=12)
OWN = DATA.z1.to_numpy()[:, None] * np.eye(12)[DATA.firm, 1:]  # an instrument for each cluster
DATA["d"] += OWN @ np.linspace(1, 2, 11)


def fit(inference="asymptotic"):
    built = weakiv.IVModel(DATA.y, DATA.d, None, OWN, groups=DATA.firm, absorb=DATA.firm)
    with pytest.warns(weakiv.CovarianceWarning, match="has 2SLS.*but no test") as caught:
        results = built.fit(inference=inference)
    assert "auto" not in str(caught[0].message) and "judge" not in str(caught[0].message)
    return results


@pytest.mark.parametrize("inference", ["asymptotic", "auto", "bootstrap"])
def test_it_has_the_estimate_and_error_of_linearmodels(inference):
    results, effects = fit(inference), np.eye(12)[DATA.firm]
    peer = IV2SLS(DATA.y, effects, DATA.d, OWN).fit(cov_type="clustered", clusters=DATA.firm)
    assert results.params["d"] == pytest.approx(peer.params["d"])
    correction = 12 / 11 * 359 / 358  # effects within the clusters count as one constant
    assert results.bse["d"] == pytest.approx(peer.std_errors["d"] * correction**0.5)
    assert results.test(0, "Wald").statistic == pytest.approx(results.tvalues["d"] ** 2)
    with pytest.raises(weakiv.SingularCovarianceError, match="AR cannot be computed"):
        results.conf_set()


def test_it_goes_into_reports_and_files(tmp_path):
    results = fit()
    results.save(tmp_path / "fit")
    opened = weakiv.load(tmp_path / "fit")
    assert "params" in dict(inspect.getmembers(opened)) and not hasattr(opened, "diagnostics")
    assert str(opened.summary()) == str(results.summary()) and "*" not in str(opened.summary())
    assert "n/a" in str(weakiv.table([opened, model(DATA).fit()]))
    assert "No test that is robust" in opened.explain()
