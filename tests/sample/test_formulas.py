"""A term means what it means to pandas, and what would be misread is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, model, simulated

import weakiv
from weakiv import IVModel
from weakiv._sample.align import Aligner
from weakiv._sample.formula.transforms import Context
from weakiv._sample.parts import read_part

DATA = simulated().assign(
    age=lambda d: (18 + 7 * d.index % 47).astype("int8"),
    kind=lambda d: np.array(["a", "b", "c"])[d.region % 3],
    treated=lambda d: (d.d > 0) * 1,
    holed=lambda d: d.x2.mask(d.index % 7 == 3),
)


def columns_of(formula, data, constant=True):
    part = read_part("X", formula, Context(data, {}), Aligner(data))
    return {
        name: values
        for found in part.on_all_rows(len(data), constant)
        for name, values in zip(found.columns.names, found.each_column(), strict=True)
    }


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
        ("(x1*x2)**2", r"I\(\(x1 \* x2\)\*\*2\)"),
        ("`x1`**2", r"I\(`x1`\*\*2\)"),
        ("firm^year", r"C\(a\):C\(b\)"),
        ("I(treated & age > 30)", r"\(a > 0\) & \(b < 1\)"),
        ("I(x1 > 0 | x2 > 0)", r"\(a > 0\) & \(b < 1\)"),
        ("np.maximum(x1, x2, w)", "takes 2 arguments.*Nest calls"),
        ("x1/100", r"I\(x / 100\)"),
        ("i.firm", r"C\(g\)"),
        ("c.age#c.age", "a:b"),
        ("str(firm)", r"C\(x\)"),
        ("int(x1 > 0)", r"astype\(int\)"),
        ("I(kind * x1)", "no plain numbers in 'kind'"),
        ("C(kind, ref='b')", r"no ref=.*Treatment"),
        ("i(year, keep=[1])", r"no keep=.*i\(g, ref=\)"),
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


@pytest.mark.parametrize("name", ["class", "yield", "µg", "x²", "I", "2sls", "a:b", "it's"])
def test_any_name_works_in_backticks(name):
    X = '`{0}` + I(`{0}`**2) + treated:np.exp(Q("{0}"))'
    results = model(DATA.rename(columns={"holed": name}), X=X.format(name)).fit()
    assert_same(results, model(DATA, X=X.format("holed")).fit())
    assert list(results.params.index[1:3]) == [name, f"I(`{name}` ** 2)"]


def test_a_name_with_a_dot_is_one_name_inside_a_call():
    data = DATA.assign(**{"x1.size": DATA.holed, "x1.mean": 0.0})
    ours = model(data, X="np.exp(x1.size) + I(x1 > x1.mean())").fit()
    assert_same(ours, model(DATA, X="np.exp(holed) + I(x1 > x1.mean())").fit())


def test_a_constant_among_the_instruments_counts_if_the_controls_have_none():
    from linearmodels import IV2SLS

    formula = "y ~ 0 + x1 + [d ~ 1 + z1]"
    theirs = IV2SLS.from_formula(formula, DATA).fit().params
    np.testing.assert_allclose(IVModel.from_formula(formula, DATA).fit().params, theirs)
    assert_same(model(DATA, Z="1 + z1").fit(), model(DATA, Z="z1").fit())


@pytest.mark.parametrize(("X", "cause"), [("x1", "'w'.*treat it as a control"), ("w", "Both.*'w'")])
def test_a_control_that_a_star_made_endogenous_is_named(X, cause):
    with pytest.raises(weakiv.WeakIVError, match=cause):
        model(DATA, y2="d*w", X=X, Z="z1*w")


@pytest.mark.parametrize(
    ("test", "shown"),
    [("kind == 1", "'a'"), ("'1' == year", "0, 1"), ("holed == np.nan", "isna")],
)
def test_a_comparison_that_can_never_hold_is_pointed_out(test, shown):
    with pytest.warns(weakiv.WeakIVWarning, match=shown):
        model(DATA, X=f"I(x1 + ({test}))")


def test_a_formula_cannot_write_to_the_callers_columns():
    def fill(values):
        values.fillna(0, inplace=True)
        np.asarray(values.array)[0] = 99
        return values

    data = DATA.copy()
    IVModel("y", "d", "fill(x1) + fill(holed)", "z1", data)
    pd.testing.assert_frame_equal(data, DATA)
