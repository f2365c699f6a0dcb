"""Sign flips with clusters in several dimensions."""

import numpy as np
import pytest
from dense import Dense, inverse_power
from support import model, simulated

from weakiv import IVModel

pytestmark = pytest.mark.filterwarnings("ignore::weakiv.CovarianceWarning")  # of the 2SLS table


def test_ar_follows_its_steps():
    data = simulated(n=240, firms=10)
    slow, ids = Dense(data, ["z1", "z2"]), [data.firm.to_numpy(), data.region.to_numpy()]
    Y = np.column_stack([slow.y, slow.d])
    V = Y - slow.H @ Y

    def sums(errors, codes, adjusted):
        A = inverse_power(slow.M * (codes[:, None] == codes), 0.5 * adjusted)
        errors = A @ errors if adjusted else errors
        rows = np.einsum("nc,nk->nck", errors, slow.Z).reshape(len(errors), -1)
        return (np.unique(codes)[:, None] == codes) @ rows

    first, second, both = (sums(V, codes, False) for codes in (*ids, 100 * ids[0] + ids[1]))
    total = first.T @ first + second.T @ second
    ratios, axes = np.linalg.eig(np.linalg.solve(total, total - both.T @ both))
    M = axes @ np.diag(np.sqrt(np.clip(ratios, 0.5, 1))) @ np.linalg.inv(axes)
    pieces = np.vstack(
        [sums(Y - V, ids[0], True) + sums(V, ids[0], True) @ M, sums(V, ids[1], True) @ M]
    )
    scores, g = pieces[:, :2] - 0.3 * pieces[:, 2:], slow.Z.T @ (Y @ [1, -0.3])
    for groups in ("firm + region", "region + firm"):
        results = model(data, Z="z1 + z2", groups=groups).fit(inference="wild")
        expected = g @ np.linalg.solve(scores.T @ scores, g)
        assert results.test(0.3, "AR").statistic == pytest.approx(expected, rel=1e-8)  # rounding


def crossed(rng, strength):
    """Ten years of 30 states, with shocks to each year and each state."""
    year, state = np.divmod(np.arange(300), 30)
    draws = rng.normal(size=(10, 5))[year] + rng.normal(size=(30, 5))[state]
    draws += rng.normal(size=(300, 5))
    u, v, Z = draws[:, 0], draws[:, 1], draws[:, 2:]
    return IVModel(u, strength * Z.sum(axis=1) + u + v, None, Z, groups=[year, state])


def test_auto_keeps_its_size_where_the_default_does_not():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(250):
        built = crossed(rng, 0)
        fits = built.fit(), built.fit(inference="auto")
        rejected.append([results.test(0, "AR", draws=199).reject for results in fits])
    default, auto = np.mean(rejected, axis=0)
    assert default > 0.12 and auto < 0.092  # 5% and three standard errors


def test_strong_instruments_give_a_bounded_set_where_imposing_the_null_cannot():
    built = crossed(np.random.default_rng(1), 5)
    assert not built.fit(inference="null-imposed").conf_set("AR").is_bounded
    found = built.fit(inference="auto").conf_set(draws=999)
    assert found.is_bounded and 0 in found


@pytest.mark.parametrize("k", [1, 22])
def test_the_basis_of_the_instruments_does_not_matter(k):
    rng = np.random.default_rng(k)
    ids, (u, v) = rng.integers(0, [[150], [170], [190]], (3, 500)), rng.normal(size=(2, 500))
    Z = rng.normal(size=(500, k))
    first, second = (
        IVModel(u, Z[:, 0] + v, None, z, groups=list(ids)).fit(inference="wild").test(0.1, "LM")
        for z in (Z, Z @ rng.normal(size=(k, k)))
    )
    assert first.statistic == pytest.approx(second.statistic, rel=1e-6)  # the basis is ill-scaled
