"""Files that weakiv 0.2.0 saved keep opening, with the numbers that they gave.

Run as a script, this writes the fixture. A later format gets a new one beside it.
"""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import weakiv

FIXTURE = Path(__file__).parents[1] / "reference" / "results-format-2.zip"
pytestmark = pytest.mark.filterwarnings("ignore::weakiv.WeakIVWarning")


def fits():
    from support import model, simulated

    data = simulated(n=120, firms=10, strength=0.6)
    trial = data.assign(arm=data.year % 4, d=(data.year % 4 > 1) * (data.d > 0))
    projection = weakiv.LocalProjection("d", "d", None, "z1", data, horizons=1, lags=1)
    return {
        "asymptotic": model(data, weights="w", absorb="year").fit(),
        "CR2": model(data, cov_type="CR2", groups="firm").fit(),
        "wild": model(data, groups="firm").fit(inference="auto"),
        "two-way": model(data, groups="firm + year").fit(inference="auto"),
        "skewed": model(data, Z="np.exp(3 * z1)", groups="firm").fit(inference="auto"),
        "several": model(data, y2="d + d2").fit(),
        "singular": model(trial, X=None, Z="C(arm)").fit(),
        "jackknife": model(data, Z="C(region)").fit(inference="jackknife"),
        "summary data": weakiv.from_reduced_form([[1, 2], [2, 3], [0, 1]], se=np.ones((3, 2))),
        "projection": projection.fit(),
    }


def numbers(results):
    fit = results if isinstance(results, weakiv.IVResults) else results[1]
    null = [0.3] * len(fit.estimates)
    tests = [fit.test(null, method) for method in ("AR", "LM")]
    tables = [results.params, fit.bse, fit.estimates, fit.estimates_bse]
    if fit.inference != "jackknife":
        tables.append(fit.diagnostics)
    values = np.hstack([*map(np.ravel, tables), *([t.statistic, t.pvalue] for t in tests)])
    return values[np.isfinite(values)].tolist()


def test_every_kind_of_result_opens(tmp_path):
    with zipfile.ZipFile(FIXTURE) as archive:
        archive.extractall(tmp_path)
    for name, expected in json.loads((tmp_path / "expected.json").read_text()).items():
        opened = weakiv.load(tmp_path / name)
        # The CUE is the end of a search, and is good to about 1e-6.
        np.testing.assert_allclose(numbers(opened), expected, rtol=1e-5, atol=1e-9, err_msg=name)
        assert "AR" in str(
            opened.summary(**{"method" if name == "projection" else "methods": "AR"})
        )


if __name__ == "__main__":
    from tempfile import TemporaryDirectory

    warnings.simplefilter("ignore")
    with TemporaryDirectory() as folder, zipfile.ZipFile(FIXTURE, "x", zipfile.ZIP_DEFLATED) as out:
        found = fits()
        for name, results in found.items():
            results.save(Path(folder, name))
            out.write(Path(folder, name), name)
        out.writestr("expected.json", json.dumps({n: numbers(r) for n, r in found.items()}))
