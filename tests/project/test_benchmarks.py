"""The size studies that the manual cites run as it gives them, on two processes."""

import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.parametrize(
    ("study", "row"),
    [
        (["size", "--only", "200 rows, k = 1"], "| 200 rows, k = 1 |"),
        (["hard", "--only", "counts, 30"], "| counts, 30 of 300 offered |"),
        (["joint"], "| rank-deficient | HC1 |"),
    ],
)
def test_a_size_study_prints_its_table(study, row):
    command = [sys.executable, ROOT / "benchmarks" / "size_study.py", *study, "--reps", "2"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert row in done.stdout
