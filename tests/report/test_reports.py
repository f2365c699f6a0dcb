"""What summaries and tables say, and that their LaTeX compiles."""

import csv
import io
import pickle
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from statsmodels.iolib.table import SimpleTable
from support import ROOT, model, simulated

import weakiv
from weakiv._report.latex import escape

DATA = simulated(n=3000, strength=0.3)
ONE, SEVERAL = model(DATA, Z="z1").fit(), model(DATA).fit()
TWO = model(simulated(n=3000, seed=1, strength=0.3), "yy", "d + d2", Z="z1 + z2 + z3 + z4").fit()


def words(report):
    return " ".join(str(report).split())


def rows_of(report):
    return list(csv.reader(io.StringIO(report.as_csv())))


def labels_of(summary):
    tests = next(table for table in summary.tables if table.data[0][0].startswith("Test of"))
    return [row[0] for row in tests.data[1:]]


def test_tests_that_are_the_same_share_a_row():
    assert labels_of(ONE.summary()) == ["AR *"]
    assert labels_of(ONE.summary(methods=["CLR", "Wald", "LM1"])) == ["CLR *", "Wald", "LM1"]
    plain = model(DATA, cov_type="nonrobust").fit().summary(methods=["AR", "CQLR", "CLR"])
    assert labels_of(plain) == ["AR", "CLR *"] and "CQLR is the same test as CLR" in words(plain)


def test_a_rejected_model_says_so_first_and_nothing_of_strength():
    for strength in (0.3, 0.02):
        data = simulated(n=3000, strength=strength).eval("y = y + z1 - z2")
        summary = model(data).fit().summary(methods=["AR", "LM"])
        text = words(summary)
        assert text.index("restrictions are rejected by Hansen J") < text.index("Outcome")
        assert "too precise" in text and "critical value:" not in text
        assert "may be weak" not in text and "too weak" not in text
    assert "needs a stronger first stage" in text
    assert "too precise" in words(weakiv.table([model(data).fit()], "AR"))
    sound = words(SEVERAL.summary(methods="AR"))
    assert "rejected" not in sound and "Hansen J" in sound and "above its 5%" in sound


def test_no_test_is_starred_in_a_fit_that_is_warned_about():
    built = model(simulated(firms=10), groups="firm")
    warned, auto = built.fit().summary(methods=["AR", "CLR"]), built.fit(inference="auto")
    assert (
        "*" not in str(warned) and "Use fit(inference='auto')" in words(warned).split("Outcome")[0]
    )
    text = words(auto.summary(methods=auto.recommended))
    assert f"{auto.recommended} *" in text and "inference='auto' chose" in text


def test_no_test_is_starred_on_a_repaired_covariance():
    with pytest.warns(weakiv.CovarianceWarning):
        res = model(DATA, cov_type="conley", coords=["x1", "x2"], cutoff=450, kernel="uniform").fit(
            inference="null-imposed"
        )
    summary = res.summary(methods="CLR")
    assert "*" not in str(summary) and "too small" not in words(summary)
    assert "was repaired" in words(summary) and "was repaired" in words(weakiv.table([res], "AR"))


def test_the_notebook_view_shows_a_robust_set():
    few = simulated(firms=5, strength=1)
    for res in (TWO, model(few, groups="firm").fit(), model(few).fit(inference="wild")):
        found = res.conf_set(res.recommended, param="d")
        assert str(found).split(" (r")[0] in res._repr_html_()


def test_published_coefficients_get_a_headline_that_no_scale_changes():
    coef, cov, scale = np.array([[0.3, 2.1], [0.25, 1.2]]), 0.01 + np.eye(4) / 20, np.array([1, 50])
    both = np.tile(scale, 2)
    fits = [(coef, cov), (coef * scale[:, None], cov * both * both[:, None])]
    first, second = (weakiv.from_reduced_form(*fit) for fit in fits)
    assert first.params.item() != pytest.approx(second.params.item(), rel=0.1)
    assert str(first.summary(methods="AR")) == str(second.summary(methods="AR"))
    assert str(weakiv.table([first], "AR")) == str(weakiv.table([second], "AR"))


def test_j_is_not_taken_for_hansens():
    assert "not Hansen's J" in words(SEVERAL.test(0.5, "J"))
    assert "not Hansen's J" in words(SEVERAL.summary(methods="J"))
    with pytest.raises(weakiv.WeakIVError, match="diagnostics"):
        SEVERAL.test(method="Sargan")


def test_strong_nuisance_is_mentioned_only_where_it_is_plausible():
    weak = model(simulated(n=3000, strength=0.02), "yy", "d + d2", Z="z1 + z2 + z3 + z4").fit()
    assert "nuisance='strong' gives" in words(TWO.summary(methods="AR"))
    assert "nuisance" not in words(weak.summary(methods="AR"))
    assert "may over-reject" in words(weak.summary(methods="AR", nuisance="strong"))
    text = words(TWO.summary("d = d2"))
    assert "d - d2 = 0" in text and "LC *" in text and "Joint" not in text


def test_editing_the_tables_changes_every_format():
    summary = ONE.summary()
    del summary.tables[2]
    summary.tables[0][0][1].data = "Earnings & more"
    summary.tables.append(SimpleTable([[1.5, 2]], ["left", "right"], ["mine"], title="Extra"))
    summary.add_extra_txt(["My own note."])
    for edited in (summary, pickle.loads(pickle.dumps(summary))):
        for text in (str(edited), edited.as_latex(), edited.as_html(), edited.as_csv()):
            assert all(word in text for word in ("Earnings", "Extra", "mine", "1.5", "My own"))
            assert "effective F" not in text and "Recommended" not in text
    assert b"statsmodels" not in pickle.dumps(summary) and b"_report" not in pickle.dumps(summary)


def test_the_journal_table():
    table = weakiv.table(
        {"Just": ONE, "Over": SEVERAL},
        "AR",
        keep="x2",
        labels={"d": "Price", "x2": "Income", "y": "Sales", "Observations": "N", "unused": "?"},
        rows={"Trend": [True, False], "Year": 1995, "Mean": [None, 0.25]},
        stats=["ols", "First stage", "Hansen J"],
    )
    rows = rows_of(table)
    rows = rows[: [row[0] for row in rows].index("N") + 1]  # the notes follow
    assert [row[0] for row in rows[1:] if row[0]] == [
        *("Outcome", "Price", "AR 95% set", "Income", "OLS: Price"),
        *("First stage: z1", "First stage: z2", "First stage: z3"),
        *("Hansen J", "Hansen J, p-value", "Trend", "Year", "Mean", "N"),
    ]
    assert rows[-4:-1] == [["Trend", "Yes", "No"], ["Year", "1995", "1995"], ["Mean", "", "0.25"]]
    expected = {
        "Income": (SEVERAL.params["x2"], SEVERAL.bse["x2"]),
        "OLS: Price": (SEVERAL.estimates.OLS["d"], SEVERAL.estimates_bse.OLS["d"]),
        "First stage: z3": (SEVERAL.first_stage.params["z3"], SEVERAL.first_stage.bse["z3"]),
    }
    for label, pair in expected.items():
        at = [row[0] for row in rows].index(label)
        shown = [float(row[2].strip("()")) for row in rows[at : at + 2]]
        assert shown == pytest.approx(pair, rel=5e-4)  # four digits are printed
    assert ["Hansen J, p-value", "", f"{SEVERAL.diagnostics.pvalue['Hansen J']:.4f}"] in rows


def test_a_tables_notes_name_the_columns_that_they_are_true_of():
    few = model(simulated(firms=10), Z="z1", groups="firm")
    fits = {"A": ONE, "B": few.fit(), "C": few.fit(inference="wild")}
    text = words(weakiv.table(fits, stats="F"))
    assert "In A, the covariance is HC1" in text and "In B and C, the covariance is clust" in text
    assert "In C, the robust sets come from wild" in text
    assert (
        "In B, the tests may not hold their size in this sample. Use fit(inference='auto')" in text
    )
    assert "covariance is HC1" not in words(weakiv.table(fits))  # by default its row says that


def test_advice_under_auto_never_points_to_auto():
    res = model(simulated(firms=5), Z="z1", groups="firm").fit(inference="auto")
    for report in (res.summary(), weakiv.table([res])):
        assert "method can be trusted" in words(report) and "Use fit" not in words(report)
        assert "*" not in str(report) and "too weak" not in words(report)


def test_every_reason_for_a_missing_test_is_given_once():
    res = model(simulated(firms=5), groups="firm").fit()
    text = words(weakiv.table([res], ["AR", "CQLR", "CLR", "tF"]))
    assert text.count("n/a:") == 2
    assert "each of CQLR and CLR needs" in text and "tF is defined for one instrument" in text


def test_a_table_says_which_stored_results_need_a_refit():
    old = pickle.loads((ROOT / "tests/reference/results-format-1.pickle").read_bytes())[0]
    text = words(weakiv.table([old, SEVERAL], "AR", stats=["OLS", "F", "Hansen J"]))
    assert "In (1), the results were stored without OLS and Hansen J" in text
    with pytest.raises(weakiv.WeakIVError, match="'OLS', which needs the rows"):
        weakiv.table([old], "AR", stats="OLS")


def test_other_tests_carry_a_caution_where_only_ar_is_exact():
    res = model(DATA.head(20), cov_type="nonrobust").fit(inference="auto")
    assert "other tests may over-reject" in words(res.summary(methods=["AR", "LM"]))
    assert "other tests" not in words(res.summary(methods="AR"))


def test_plots_and_tables_follow_the_recommended_test():
    for res, shown in ((ONE, ["AR"]), (SEVERAL, ["AR", "CLR"]), (TWO, ["AR", "LC"])):
        sets = [row[0].split()[0] for row in rows_of(weakiv.table([res])) if "% set" in row[0]]
        assert sets[: len(shown)] == shown and set(sets) == set(shown)
        ax = res.plot(ax=Figure().subplots(), param="d")
        assert ax.get_legend_handles_labels()[1][:-1] == shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["x11"]}, "Did you mean 'x1'"),
        ({"stats": "Hanson J"}, "Did you mean 'Hansen J'"),
        ({"stats": "Conditional F"}, "not defined for any"),
        ({"rows": {"FE": ["Yes"]}}, "1 value for 2 columns"),
        ({"rows": ["Yes", "No"]}, "rows must be a dict"),
        ({"labels": ["Price"]}, "labels must be a dict"),
        ({"nuisance": "strng"}, "Did you mean 'strong'"),
    ],
)
def test_bad_tables(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        weakiv.table([ONE, SEVERAL], "AR", **options)


@given(st.text())
def test_any_text_becomes_balanced_latex(text):
    bare = escape(text).replace(r"\{", "").replace(r"\}", "").replace(r"\$", "")
    assert bare.count("{") == bare.count("}") and bare.count("$") % 2 == 0


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_line(tmp_path):
    names = {"y": "Δy_t ≥ −1 & 5%", "d": "β̂₁² × größe (中) " + "a_long_name" * 5}
    res = model(DATA.rename(columns=names), [names["y"]], [names["d"]]).fit()
    every = "".join(map(chr, [*range(32, 0x530), *range(0x2000, 0x2300)]))
    reports = [res.summary(methods=["AR", "LM"]), TWO.summary(), weakiv.table([res, ONE], "AR")]
    reports.append(weakiv.table([ONE, SEVERAL] * 4, "AR", keep="x1", stats="First stage"))
    body = "\n\n".join([*(r.as_latex() for r in reports), *map(escape, every)])
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}"
    (tmp_path / "a.tex").write_text(source + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0 and r"Overfull \hbox" not in run.stdout, run.stdout
