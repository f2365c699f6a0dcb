import os
import signal
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from support import model, simulated

import weakiv
from weakiv import power


def three_errors(rate, reps):
    return 3 * np.sqrt(rate * (1 - rate) / reps) + 1e-9


@pytest.mark.parametrize(
    "design", [power.homoskedastic(3, 10, 0.9, structural=True), power.non_kronecker(4, 8, 0.5)]
)
def test_ar_has_noncentral_chi_square_power(design):
    k, betas = len(design.mu), np.array([-0.8, 0, 1.2])
    expected = stats.ncx2.sf(
        stats.chi2.isf(0.05, k),
        k,
        [b * b * design.mu @ np.linalg.solve(omega(design, b), design.mu) for b in betas],
    )
    found = power.simulate(design, betas, "AR", reps=6000).AR
    assert (abs(found - expected) < three_errors(expected, 6000)).all()


def omega(design, beta):
    k = len(design.mu)
    if k == 3:  # the structural design: v1 = u + β v2
        return (1 + 2 * 0.9 * beta + beta**2) * np.eye(k)
    return design.cov[:k, :k]


def test_near_singular_table():
    """LM and CQLR stay at size while CLR and CIL pass AR, as in an independent study."""
    methods = ["AR", "LM", "CQLR", "CLR", "CIL"]
    expected = np.array([0.618, 0.051, 0.051, 0.801, 0.877])
    found = power.simulate(power.near_singular(5, 10), [3 / 10**0.5], methods, reps=500).iloc[0]
    assert (abs(found - expected) < three_errors(expected, 333)).all()  # 1/333 = 1/500 + 1/1000


def test_every_valid_test_keeps_its_size():
    methods = ["AR", "LM", "CQLR", "CLR", "CIL", "CIL0", "PI", "MMRU", "J", "JK", "LM1"]
    design = power.non_kronecker(3, 4, 0.9)
    rates = power.simulate(design, [0.5], methods, beta0=0.5, alpha=0.2, reps=800).iloc[0]
    assert (abs(rates - 0.2) < three_errors(0.2, 800)).all()


def test_a_decision_is_the_users_test():
    """The laboratory stops drawing early, and must still reach the verdict of `test`."""
    design, methods = power.non_kronecker(3, 6, 0.7), ["CQLR", "CLR", "CIL", "PI", "Wald"]
    noise = np.random.default_rng([0, 0]).standard_normal((25, 6))
    fits = [
        weakiv.from_reduced_form(r.reshape(2, 3).T, design.cov)
        for r in np.kron([1.2, 1], design.mu) + noise @ np.linalg.cholesky(design.cov).T
    ]
    expected = [np.mean([fit.test(0, method).reject for fit in fits]) for method in methods]
    np.testing.assert_allclose(power.simulate(design, [1.2], methods, reps=25).iloc[0], expected)


def test_clr_is_near_the_envelope():
    design, betas = power.homoskedastic(5, 5, 0.5), np.array([-4, -2, 0, 2, 4]) / 5**0.5
    table = power.simulate(design, betas, ["CLR", "LM", "AR"], reps=2000)
    two, one = (power.envelope(design, betas, sides=sides, reps=2000) for sides in (2, 1))
    assert (two - table.CLR).max() < 0.025
    assert (table.max(axis=1) - two).max() < 0.012 > (two - one).max()  # two errors of a difference
    assert power.plot(table.join(two)).get_legend_handles_labels()[1][-1] == "envelope"
    pyplot.close("all")
    single = power.homoskedastic(1, 5, 0.5)
    np.testing.assert_allclose(
        power.envelope(single, [1.0]), power.simulate(single, [1.0], "AR").AR
    )


STUDY = (power.near_singular(2, 10, 0.1), [0.0, 0.5], ["AR", "CLR"])


def test_the_table_does_not_depend_on_n_jobs():
    one, two = (power.simulate(*STUDY, reps=110, rng=3, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert not one.equals(power.simulate(*STUDY, reps=110, rng=4))


def test_dask_cluster_that_loses_a_worker():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        address, pid = next(iter(client.run(os.getpid).items()))
        killed = []

        def kill_midway():
            deadline = time.monotonic() + 60
            while time.monotonic() < deadline:
                state = client.run(
                    lambda dask_worker: dask_worker.state.executed_count, workers=[address]
                )
                if state[address] >= 2:
                    os.kill(pid, signal.SIGKILL)
                    return killed.append(time.monotonic())
                time.sleep(0.02)

        killer = threading.Thread(target=kill_midway)
        killer.start()
        with joblib.parallel_config(backend="dask"):
            table = power.simulate(*STUDY, reps=500)
        finished = time.monotonic()
        killer.join()
    assert killed[0] < finished
    pd.testing.assert_frame_equal(table, power.simulate(*STUDY, reps=500))


def test_power_for_the_users_data_removes_the_upward_bias():
    results = model(simulated(strength=0.15), cov_type="nonrobust").fit()
    table = results.power([-0.5], "AR", reps=8000, beta0=0.5)
    assert "estimates" in str(table) and "estimates" in table.attrs["note"]
    # AR's noncentrality is (β - β0)² μ'μ / Var(v1 - β0 v2), with μ'μ = k (F - 1) Var(v2).
    data = simulated(strength=0.15)
    exog = np.column_stack([np.ones(len(data)), data[["x1", "x2", "z1", "z2", "z3"]]])
    sums = np.linalg.lstsq(exog, np.column_stack([data.y - 0.5 * data.d, data.d]))[1]
    shift = 3 * (results.first_stage.f_statistic - 1) * sums[1] / sums[0]
    expected = stats.ncx2.sf(stats.chi2.isf(0.05, 3), 3, shift)
    assert table.AR.iloc[0] == pytest.approx(expected, abs=three_errors(expected, 8000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: power.Design([1, 2], np.eye(3)), "4 x 4: mu has 2"),
        (lambda: power.Design([1], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: power.envelope(power.non_kronecker(3, 5, 0.5), [0]), "Kronecker"),
        (lambda: power.envelope(power.homoskedastic(3, 5, 0.5), [1], sides=3), "sides"),
        (lambda: power.homoskedastic(3, 5, 1.0), "correlation"),
        (lambda: power.simulate(STUDY[0], [0], "MMRV"), "Did you mean 'MMRU'"),
        (lambda: power.simulate(*STUDY, reps=0), "reps"),
        (lambda: weakiv.from_reduced_form([[1, 1]], np.eye(2)).test(0, "MMRU"), "Unknown method"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
