"""When "auto" takes the jackknife, and when it falls back on it or from it."""

import warnings

import numpy as np
import pytest
from jackknife_samples import courts, fingerprint, fit

from weakiv import CovarianceWarning, IVModel, SingularCovarianceError, WeakIVError


def auto(data, X="w", Z="C(judge)", **options):
    return IVModel("y", "x", X, Z, data, **options).fit(inference="auto")


def words(results):
    return " ".join(str(results.summary(methods="AR")).split())


@pytest.mark.parametrize(
    ("rows", "judges", "options", "inference"),
    [
        (500, 50, {}, "jackknife"),
        (500, 50, {"groups": "day", "absorb": "cell", "weights": "weight"}, "jackknife"),
        (500, 50, {"cov_type": "HC3"}, "jackknife"),
        (300, 15, {}, "bootstrap"),
        (300, 15, {"groups": "day"}, "wild"),
        (300, 25, {"groups": "day"}, "jackknife"),
        (60, 6, {}, "bootstrap"),
        (6000, 6, {}, "asymptotic"),
        (30_000, 40, {}, "asymptotic"),
        (30_000, 110, {}, "jackknife"),
        (500, 50, {"cov_type": "nonrobust"}, "asymptotic"),
        (500, 35, {"maxlags": 2}, "bootstrap"),
    ],
)
def test_the_choice_follows_the_design_alone(rows, judges, options, inference):
    data = courts(rows, judges)
    other = data.assign(y=np.exp(data.z) * data.judge + data.y, x=data.z + 0.01 * data.x)
    assert [auto(frame, **options).inference for frame in (data, other)] == [inference] * 2


def test_it_gives_the_jackknifes_numbers_and_says_why():
    data = courts(500, 50)
    chosen = auto(data)
    assert fingerprint(chosen) == fingerprint(fit(data))
    assert "chose the jackknife, because" in words(chosen) and "chose" not in words(fit(data))


def test_fifty_judges_with_ten_cases_keep_their_size():
    rng, judge = np.random.default_rng(0), np.arange(500) % 50
    Z, scale = np.eye(50)[judge, 1:], rng.uniform(0.5, 1.5, 50)[judge]
    rejected = []
    for _ in range(150):
        v, e = scale * rng.normal(size=(2, 500))
        model = IVModel(0.9 * v + 0.4 * e, judge / 100 + v, None, Z)
        rejected.append(model.fit(inference="auto").test(0).reject)
    assert 0 < np.mean(rejected) < 0.103  # 5% and three standard errors; the default has 0.5


@pytest.mark.filterwarnings("ignore::weakiv.CollinearityWarning")
def test_redundant_instruments_do_not_count():
    data = courts(6000, 6).assign(court=np.arange(6000) % 400)
    model = IVModel("y", "x", "w", "C(judge) + C(court)", data, absorb="court")
    before, default, after = (model.fit(inference=i) for i in ("auto", "asymptotic", "auto"))
    assert before.inference == after.inference == "asymptotic"
    assert before.test(0, "AR").pvalue == default.test(0, "AR").pvalue


@pytest.mark.parametrize("case", ["judges with one case", "fewer clusters than instruments"])
def test_it_falls_back_on_the_jackknife(case):
    data, options = courts(300, 5), {}
    if case == "judges with one case":
        data.loc[:2, "judge"] = [100, 101, 102]
    else:
        data, options = courts(600, 40).assign(day=np.arange(600) % 30), {"groups": "day"}
    with pytest.warns(CovarianceWarning, match="is singular.*inference='auto'"):
        plain = IVModel("y", "x", None, "C(judge)", data, **options).fit()
    with pytest.raises(SingularCovarianceError, match="is singular"):
        plain.test()
    assert fingerprint(auto(data, None, **options)) == fingerprint(fit(data, None, **options))


def test_what_the_default_accepts_is_never_refused():
    data = courts(600, 40).assign(t=lambda frame: frame.z + 1e6)
    model = IVModel("y", "x", "C(shift):t", "C(judge)", data)
    with pytest.raises(WeakIVError, match="almost, but not exactly"):
        model.fit(inference="jackknife")
    assert model.fit(inference="auto").inference == "bootstrap"
    several = IVModel("y", "x + z", "w", "C(judge)", courts(2000, 110))
    assert several.fit(inference="auto").inference == "null-imposed"


@pytest.mark.parametrize("judges", [8, 50])
def test_clustering_by_judge_leaves_2sls_alone(judges):
    with pytest.warns(CovarianceWarning, match="varies .*only one .*cluster") as caught:
        assert auto(courts(1500, judges), None, groups="judge").inference == "none"
    assert "Use fit(inference='auto')" not in str(caught[0].message)


def test_clustering_by_judge_is_explained_where_only_the_jackknife_could_serve():
    with pytest.raises(WeakIVError, match="If groups= names the judge"):
        auto(courts(1500, 350), None, groups="judge")


@pytest.mark.parametrize("judges", [350, 700])
def test_past_the_limit_each_refusal_gives_its_own_reason(judges):
    data = courts(3000, judges)
    with pytest.raises(WeakIVError, match=r"limit is 300.*inference='jackknife'"):
        IVModel("y", "x", "w", "C(judge)", data).fit()
    with warnings.catch_warnings(), pytest.raises(WeakIVError, match="one-way clusters"):
        warnings.simplefilter("error")
        auto(data, maxlags=2)
