"""A term means what it means to pandas, and what would be misread is refused."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, model, simulated

import weakiv
from weakiv import IVModel
from weakiv._sample.align import Aligner
from weakiv._sample.parts import read_part
from weakiv._sample.vocabulary import Context

DATA = simulated().assign(
    age=lambda d: (18 + 7 * d.index % 47).astype("int8"),
    kind=lambda d: np.array(["a", "b", "c"])[d.region % 3],
    treated=lambda d: (d.d > 0) * 1,
    holed=lambda d: d.x2.mask(d.index % 7 == 3),
)


def columns_of(formula, data, constant=True):
    part = read_part("X", formula, Context(data, {}), Aligner(data))
    return dict(part.on_all_rows(len(data), constant))


@st.composite
def frames(draw):
    """The caller's frame, and the same with integers wide enough for pandas to be right."""
    rng, n = np.random.default_rng(draw(st.integers(0, 99))), 40
    wide = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"]).mask(
        rng.random((n, 2)) < 0.2
    )
    wide = wide.assign(k=rng.integers(0, 120, n), g=rng.integers(0, 4, n))
    wide["s"] = pd.Series(rng.choice(["u", "v", "w"], n)).mask(rng.random(n) < 0.2)
    wide["a"] = wide.a.astype(draw(st.sampled_from(["float64", "float32"])))
    labels = [np.arange(n), rng.permutation(n), rng.integers(0, 5, n), rng.choice(list("pq"), n)]
    wide.index = draw(st.sampled_from([*labels, pd.MultiIndex.from_arrays(labels[2:])]))
    return wide.astype({"k": draw(st.sampled_from(["int8", "uint8", "int32", "int64"]))}), wide


def apply(template, keeps, more=""):
    """Put a term in a template that reads its inputs in their own row, or does not."""
    return lambda term: (template.format(term[0]), (term[1] if keeps else set()) | set(more))


def join(template):
    return lambda pair: (template.format(pair[0][0], pair[1][0]), pair[0][1] | pair[1][1])


#: Code, and the columns that it reads in a row's own position.
LEAVES = st.sampled_from(
    [
        *((name, {name}) for name in "abk"),
        ("(k * k * k)", {"k"}),
        ("(g - k)", {"g", "k"}),
        ("k.astype(str).str.len()", {"k"}),
        ("((s == 'u') * 1)", {"s"}),
        ("((a > 0.1) * 1)", {"a"}),
        ("(b.shift().isna() * 1)", set()),
        ("(a * b).fillna(3)", set()),
        ("b.fillna(k)", set()),
    ]
)
UNARY = [
    apply("(({} > 0) * 1)", True),
    apply("(({}).abs() ** 0.5)", True),
    apply("({}).groupby(level=0).transform('mean')", True),
    apply("({}).groupby(g).cumsum()", True, "g"),
    apply("({}).diff()", True),
    apply("({}).shift(2)", False),
    apply("({}).groupby(s).shift()", False, "s"),
    apply("({}).groupby(level=0).transform(lambda v: v.shift(-1))", False),
    apply("(k - ({}).median())", False, "k"),
]
BINARY = [join("({} + {})"), join("({} * {})"), join("({} - {})"), join("(({} < {}) * 1)")]
TERMS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.tuples(st.sampled_from(UNARY), inner).map(lambda pair: pair[0](pair[1])),
        st.tuples(st.sampled_from(BINARY), st.tuples(inner, inner)).map(lambda p: p[0](p[1])),
    ),
    max_leaves=4,
).filter(lambda term: term[0].count("k * k * k") < 3)  # a third would overflow pandas itself


@settings(max_examples=100)
@given(frames(), TERMS)
def test_a_term_is_what_pandas_would_assign(pair, term):
    (data, wide), (code, own) = pair, term
    expected = wide.assign(new=eval(code, dict(wide.items()))).new.to_numpy(float, copy=True)
    expected[wide[sorted(own)].isna().any(axis=1).to_numpy()] = np.nan
    before = data.copy()
    if np.isnan(expected).all():
        with pytest.raises(weakiv.WeakIVError, match="No row has"):
            columns_of(f"I({code})", data)
    else:
        np.testing.assert_array_equal(*columns_of(f"I({code})", data).values(), expected)
    pd.testing.assert_frame_equal(data, before)


FACTORS = st.sampled_from(["x1", "x2", "kind", "C(treated)", "C(year // 4, Sum)", "poly(w, 2)"])
PRODUCTS = st.builds(
    str.join, st.sampled_from(":*"), st.lists(FACTORS, min_size=1, max_size=3, unique=True)
)


@settings(max_examples=25)
@given(st.lists(PRODUCTS, min_size=1, max_size=3), st.booleans())
def test_terms_are_coded_as_formulaic_codes_them(terms, constant):
    from formulaic import Formula

    text = " + ".join(terms)
    theirs = Formula(f"{constant:d} + {text}", _ordering="none").get_model_matrix(DATA)
    ours = pd.DataFrame(columns_of(text, DATA, constant))
    theirs = pd.DataFrame(theirs).iloc[:, int(constant) :].astype(float)
    pd.testing.assert_frame_equal(ours, theirs)


@pytest.mark.parametrize(
    ("code", "lacking"),
    [
        ("np.where(holed > 0, 1, 0)", True),
        ("holed.where(holed > 0, 0)", True),
        ("I((holed > 0) * x1.fillna(0))", True),
        ("I((holed > 0) * holed.isna().shift(1, fill_value=True))", True),
        ("I(holed.groupby(firm).transform(lambda s: (s > 0) * s.shift().fillna(1)))", True),
        ("I(x1.fillna(0).groupby(holed > 0).shift(fill_value=0))", True),
        ("I([value > 0 for value in holed])", True),
        ("I(DATA.holed > 0)", True),
        ("I(holed.fillna(holed * 2) > 0)", True),
        ("I(((holed > 0) * x1.shift()).fillna(0))", True),
        ("I((holed > 0).replace({True: 'high', False: 'low'}))", True),
        ("I((holed > 0).groupby(firm).rolling(2, min_periods=1).sum().droplevel(0))", True),
        ("I((holed > 0).fillna(False))", False),
        ("np.nan_to_num(holed)", False),
        ("np.where(holed.isna(), 0, holed)", False),
        ("np.where(x1.notna(), x1, holed)", False),
        ("I(holed.notna() & (holed > 0))", False),
        ("I(x1.fillna(holed) > 0)", False),
        ("I(holed.groupby(firm).transform(lambda s: s.fillna(s.mean())))", False),
        ("I(holed.rolling(3, min_periods=1).mean())", False),
        ("holed.add(x1, fill_value=0)", False),
        ("I(x1 > holed.median())", False),
    ],
)
def test_which_rows_a_term_needs(code, lacking):
    built = IVModel("y", "d", code, "z1", DATA)
    assert built.fit().nobs == len(DATA) - lacking * DATA.holed.isna().sum()


@pytest.mark.parametrize("dtype", ["Float64", "double[pyarrow]", "object", "Sparse[float]"])
def test_numpys_functions_take_any_numeric_dtype(dtype):
    X = "np.where(holed > 0, 1, 0) + np.exp(holed) + I(age**2)"
    data = DATA.astype({"holed": dtype, "age": "Sparse[int8]" if "Sparse" in dtype else "Int8"})
    assert_same(model(data, X=X).fit(), model(DATA, X=X).fit())


def test_integers_never_overflow():
    data = DATA.assign(
        pop=10**6 * (DATA.region + 1), day=pd.date_range("2000", periods=360, freq="20D")
    )
    for code, expected in {
        "I(pop**3)": data["pop"] ** 3.0,
        "pop.pow(4)": data["pop"] ** 4.0,
        "np.power(age, 12)": data.age.astype(float) ** 12,
        "I(age**-1)": 1 / data.age,
        "I(day.dt.year**3)": data.day.dt.year.astype(float) ** 3,
    }.items():
        np.testing.assert_allclose(*columns_of(code, data).values(), expected, rtol=1e-15)


def test_a_result_is_placed_by_its_labels():
    data = DATA.sample(frac=1, random_state=0)
    code = "x1.groupby(firm).rolling(2).mean().droplevel(0)"
    made = data.assign(new=eval(code, dict(data.items())))
    assert_same(model(data, X=f"I({code})").fit(), model(made, X="new").fit())
    for frame, text in ((data, "x1.groupby(firm).mean()"), (data.set_index("year"), code)):
        with pytest.raises(weakiv.WeakIVError, match="other rows"):
            model(frame, X=f"I({text})")


@pytest.mark.parametrize(
    ("X", "spelling"),
    [
        ("I(age^2)", r"age\*\*2"),
        ("np.log(1 + w^2)", r"w\*\*2"),
        ("treated:(x1 + x1**2)", r"I\(x1\*\*2\)"),
        ("(x1)^3", r"I\(x1\*\*3\)"),
        ("(age - 1)**2", r"I\(\(age - 1\)\*\*2\)"),
        ("(x1:x2)**2", r"I\(\(x1 \* x2\)\*\*2\)"),
        ("x1*x1", r"I\(x1 \* x1\)"),
        ("x1:(x1 + x2)", r"I\(x1 \* \(x1 \+ x2\)\)"),
        ("treated:(age - 1)", r"I\(age - 1\)"),
        ("treated*(age - x1)", r"I\(age - x1\)"),
        ("firm[treated]", r"C\(firm\):treated"),
        ("I(20 < age < 30)", r"\(a > 0\) & \(b < 1\)"),
        ("C(kind, levels=['a', 'b'])", "holds 'c'"),
        ("C(kind, Treatment('d'))", "'d'.* not among its levels"),
        ("i(year, ref=40)", "40.* not among its levels"),
    ],
)
def test_what_would_be_misread_shows_the_right_spelling(X, spelling):
    with pytest.raises(weakiv.WeakIVError, match=spelling):
        model(DATA, X=X)


def test_what_may_be_misread_is_pointed_out():
    with pytest.warns(weakiv.WeakIVWarning, match=r"I\(x1 / w\)"):
        assert model(DATA, X="x1/w").exog_names == ["Intercept", "x1", "x1:w", "d"]
    with pytest.warns(weakiv.WeakIVWarning, match="is 1, and not 2"):
        model(DATA, X="I((x1 > 0) + (x2 > 0))")
    for sound in ("(x1 + x2)**2", "x1*x2 - x1:x2", "kind/x1", "I((x1 > 0) ^ treated)"):
        model(DATA, X=sound)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 | {0} + {0}:x1 ~ z1 + z1:x1",
        "y ~ 1 | firm | {0} + {0}:np.sin(firm) ~ z1 + z1:np.sin(firm)",
        "y ~ 1 | firm + year | {0} + {0}:np.sin(firm) ~ z1 + z1:np.sin(firm)",
        "y ~ kind | {0}:kind ~ z1:kind",
        "y ~ 0 + kind | {0} ~ z1",
        "y ~ 0 + I(x1 > 0) + I(x1 <= 0) | {0} ~ z1",
    ],
)
def test_a_labelled_treatment_is_coded_as_zeros_and_ones_would_be(formula):
    data = DATA.assign(label=pd.Categorical.from_codes(DATA.treated, ["no", "yes"]))
    labelled, numeric = (
        IVModel.from_formula(formula.format(name), data).fit() for name in ("label", "treated")
    )
    np.testing.assert_allclose(labelled.bse, numeric.bse, rtol=1e-8)


def test_a_categorical_regressor_keeps_every_level_without_a_constant():
    data = DATA.assign(level=np.digitize(DATA.d, [-1, 1]))
    by_hand = {f"is{j}": data.level == j for j in range(3)}
    ours = model(data, y2="C(level)", X="0 + x1").fit()
    theirs = model(data.assign(**by_hand), y2=list(by_hand), X="0 + x1").fit()
    np.testing.assert_allclose(ours.params, theirs.params)


def test_a_column_named_intercept():
    ones = model(DATA.assign(Intercept=1), X="Intercept + I(x1) + x2").fit()
    assert_same(ones, model(DATA).fit())
    other = model(DATA.assign(Intercept=DATA.x1), X="Intercept + I(x2)").fit()
    assert list(other.params.index) == ["(Intercept)", "Intercept", "I(x2)", "d"]
    np.testing.assert_allclose(other.params, model(DATA).fit().params)


@pytest.mark.parametrize(
    "X",
    [
        "i(kind)",
        "i(year, ref=3)",
        "i(kind, x1)",
        "x1 + i(year, treated, ref=3)",
        "i(kind, C(treated))",
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_interactions_equal_pyfixest(X):
    import pyfixest

    data = DATA.assign(level=DATA.treated.astype("category"))
    theirs = X.replace("C(treated)", "level")
    peer = pyfixest.feols(f"y ~ {theirs} | d ~ z1 + z2 + z3", data, "hetero")
    results = model(data, X=theirs).fit()
    assert set(results.params.index) == set(peer.coef().index)
    np.testing.assert_allclose(results.bse, peer.se()[results.bse.index], rtol=1e-8)
    assert_same(model(data, X=X).fit(), results)


def test_memory_is_never_blamed_on_the_formula():
    def greedy(values):
        raise MemoryError

    for X in ("greedy(x1)", "center(greedy(x1))"):
        with pytest.raises(MemoryError):
            IVModel("y", "d", X, "z1", DATA)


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
    built = IVModel(y, DATA.d, None, judge)
    expected = built.fit(inference="jackknife").params
    y[:] = 0
    pd.testing.assert_series_equal(built.fit(inference="jackknife").params, expected)
