"""Missing values, labels and precision as real files have them."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_same, model, simulated

import weakiv
from weakiv import IVModel

DATA = simulated().assign(
    kind=lambda d: np.array(["a", "b", "c"])[d.region % 3],
    holed=lambda d: d.x2.mask(d.index % 7 == 3),
)


@pytest.mark.parametrize("blank", ["", "  ", ".", ".b"])
@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_blank_text_is_missing_wherever_it_is_used(blank, dtype):
    gone = DATA.index % 9 == 0
    data = DATA.assign(kind=DATA.kind.mask(gone, blank).astype(dtype))
    uses = [{"X": "kind"}, {"X": ["kind"]}, {"X": "I(kind == 'a')"}, {"Z": "z1:C(kind)"}]
    for use in [*uses, {"absorb": "kind"}, {"Z": "z1", "groups": "kind^year"}]:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            results = model(data, **use).fit()
        shown = any(repr(blank) in str(warning.message) for warning in seen)
        assert shown == (use not in uses and "." in blank)
        assert_same(results, model(DATA[~gone], **use).fit())


def test_statas_missing_value_objects():
    data = DATA.assign(firm=DATA.firm.mask(DATA.index % 11 == 0), w=DATA.w.mask(DATA.index == 1))
    data.to_stata(file := io.BytesIO())
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    for X in ("holed", "np.exp(holed)", "C(holed > 0)"):
        options = {"X": X, "groups": "firm", "weights": "w"}
        assert_same(model(read, **options).fit(), model(data, **options).fit())


@pytest.mark.parametrize(
    ("odd", "shown"),
    [
        ("a ", "'a '"),
        ("A", "'A'"),
        ("\uff41", r"'\\uff41'"),
        ("a\u200b", "u200b"),
        ("nan", "'nan'"),
    ],
)
def test_labels_that_look_alike_are_shown(odd, shown):
    data = DATA.assign(kind=DATA.kind.mask(DATA.index % 9 == 4, odd))
    for use in ({"X": "kind"}, {"X": "C(kind):x1"}, {"absorb": "kind"}, {"groups": "kind"}):
        with pytest.warns(weakiv.WeakIVWarning, match=shown):
            model(data, **use)


def test_a_partly_labelled_column_is_named():
    data = DATA.assign(years=pd.Categorical(DATA.year.astype(object).replace(0, "none")))
    with pytest.raises(weakiv.WeakIVError, match=r"'years'.*'none'.*convert_categoricals"):
        model(data, y2="years")
    with pytest.warns(weakiv.WeakIVWarning, match="'years'.*'none'"):
        model(data, X="years")
    with pytest.raises(weakiv.WeakIVError, match=r"'C\(years\)' in y2 is categorical"):
        model(data, y2="C(years)")


def test_float32_is_collinear_at_its_own_precision():
    data = DATA.assign(sum=DATA.x1 + DATA.x2, trend=np.log(DATA.firm + 9) - 0.03 * DATA.year)
    for single, Z, options in [
        (["sum"], "sum", {}),
        (["x1", "x2"], "sum", {}),
        (["trend"], "I(2 * trend)", {"absorb": "firm + year"}),
    ]:
        rounded = data.astype(dict.fromkeys(single, "float32"))
        with pytest.warns(weakiv.CollinearityWarning, match="instruments"):
            results = model(rounded, Z=f"z1 + z2 + z3 + {Z}", **options).fit()
        assert_same(results, model(rounded, **options).fit())
    with pytest.raises(weakiv.WeakIVError, match="absorbed by the fixed effects"):
        model(data.astype({"trend": "float32"}), y2="trend", absorb="firm + year")
    # Whole numbers lose nothing, however close to collinear.
    years = DATA.assign(year=(2000 + DATA.year % 3).astype("float32"))
    assert len(model(years, X="year + I(year**2)").fit().params) == 4


def test_series_that_share_a_name():
    X, Z = [DATA.d.shift(), DATA.x1, DATA.x1**2], [DATA.z1.shift(3), DATA.z1.shift(-1)]
    results = IVModel(DATA.y, DATA.d, X, Z).fit()
    assert list(results.params.index) == ["Intercept", "d.1", "x1", "x1.1", "d"]
    assert_same(results, IVModel(DATA.y, DATA.d, np.column_stack(X), np.column_stack(Z)).fit())


def test_repeated_labels_in_another_order():
    data = DATA.set_index("year")
    for y1 in (data.y, data.y.to_numpy(), DATA.y):
        with pytest.raises(weakiv.WeakIVError, match="another order"):
            IVModel(y1, data.d, None, data.sort_values("x1").z1)
    assert_same(IVModel(data.y, data.d, None, data.z1).fit(), model(DATA, X=None, Z="z1").fit())


def test_a_model_keeps_its_own_copy_of_arrays():
    y, judge = DATA.y.to_numpy(copy=True), pd.Categorical(DATA.region)
    slope = DATA.x1.to_numpy(copy=True)
    built = IVModel(y, "d", "slope:kind + C(year):slope", judge, DATA)
    expected = built.fit(inference="jackknife").params
    y[:], slope[:] = 0, 1
    pd.testing.assert_series_equal(built.fit(inference="jackknife").params, expected)


@pytest.mark.parametrize("spelling", ["{:03d}", "{:.1f}"])
def test_ids_that_two_files_spell_differently_are_shown(spelling):
    ids = DATA.firm.astype(str).mask(DATA.year > 5, DATA.firm.map(spelling.format))
    with pytest.warns(weakiv.WeakIVWarning, match=f"'1' and '{spelling.format(1)}'"):
        model(DATA, groups=ids)


def test_ids_that_float32_may_have_merged():
    exact, merged = (DATA.assign(id=(DATA.firm + base).astype("float32")) for base in (1e7, 1e8))
    assert_same(model(exact, groups="id").fit(), model(DATA, groups="firm").fit())
    for use in ({"groups": "id"}, {"absorb": "id"}, {"X": "C(id)"}):
        with pytest.warns(weakiv.WeakIVWarning, match="'id'.*float32.*merged"):
            model(merged, **use)
