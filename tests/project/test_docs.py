"""Every code block in the README and the docs, every example, and the installed package."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import sysconfig

import elasticity
import pandas as pd
import pytest
from support import ROOT, data_path

import weakiv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for code, shown in BLOCK.findall(text):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, scope)
        assert printed.getvalue() == shown
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_api_page_lists_every_public_name():
    text = "".join(
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "power.md")
    )
    assert [name for name in weakiv.__all__ + weakiv.power.__all__ if name not in text] == []


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, encoding="utf-8", **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("script", "expected", "picture"),
    [
        ("card.py", "CIL test of educ = 0", None),
        ("clustered.py", "sign patterns of 18 clusters", None),
        ("elasticity.py", "Newey-West", None),
        ("euler_equation.py", "risk aversion = 1", "euler_equation.png"),
        ("phillips_curve.py", "PI region", "phillips_curve.png"),
        ("replicate.py --quick --jobs 1", "Andrews, Table 1", "output/ams.png"),
    ],
)
def test_examples(script, expected, picture, tmp_path):
    name, *arguments = script.split()
    assert expected in run(sys.executable, ROOT / "examples" / name, *arguments, cwd=tmp_path)
    assert picture is None or (tmp_path / picture).stat().st_size > 5000


@pytest.mark.parametrize(
    "options",
    [
        {"sep": "\t", "na_rep": "."},
        {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16"},
        {"sep": ";", "decimal": ",", "na_rep": "NA"},
    ],
)
def test_yogo_files_as_people_save_them(options, tmp_path):
    data = elasticity.load_macrodata()
    data.insert(0, "DATE", 1959 + data.index // 4 + (data.index % 4 + 1) / 10)
    data.to_csv(tmp_path / "saved.txt", index=False, **options)
    read = elasticity.load_yogo(tmp_path / "saved.txt")
    pd.testing.assert_frame_equal(read[elasticity.COLUMNS], data[elasticity.COLUMNS])
    assert (read["quarter"].diff()[1:] == 1).all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [("", "no rows"), ("1,2,3,4,5,x", "line 2: z4 is 'x'"), ("1,2,3", "line 2: 3 fields")],
)
def test_bad_yogo_files(rows, message, tmp_path):
    (tmp_path / "bad.csv").write_text("dc,rrf,z1,z2,z3,z4\n" + rows)
    with pytest.raises(ValueError, match=message):
        elasticity.load_yogo(tmp_path / "bad.csv")


def test_the_example_on_yogos_own_file(capsys):
    elasticity.main([data_path("yogo/AULQ.txt")])
    assert "19.18" in capsys.readouterr().out  # the effective F in Lane and Windmeijer


def test_the_wheel_runs_the_readme_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "weakiv", source / "weakiv")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    shutil.unpack_archive(next((source / "dist").glob("*.whl")), target, "zip")
    assert (target / "weakiv" / "py.typed").exists()
    code, shown = BLOCK.findall(PAGES[0].read_text(encoding="utf-8"))[0]
    # -S skips the hook through which an editable install would find the checkout.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    environment = {**os.environ, "PYTHONPATH": path}
    assert run(sys.executable, "-S", "-c", code, cwd=tmp_path, env=environment) == shown
