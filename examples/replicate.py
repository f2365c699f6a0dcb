"""Redraw the main figures and tables of the four papers, beside the values that they print.

    python examples/replicate.py [--quick] [--only STUDY ...] [--output FOLDER] [--jobs N]

The studies are in studies/, a file for each paper. The two that use Yogo's data, yogo_power and
eigenvalues, look for yogo/*Q.txt in the folder that WEAKIV_DATA names.
"""

import argparse

import pandas as pd
from studies.ams import ams
from studies.andrews import andrews, weights, yogo_power
from studies.laboratory import Laboratory, show
from studies.mr import eigenvalues, mr
from studies.msr import clr_or_cil, msr, near_singular

STUDIES = [clr_or_cil, near_singular, msr, mr, eigenvalues, ams, weights, andrews, yogo_power]


def main():
    studies = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few replications, to check it runs")
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--output", default="output", help="the folder for the figures")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    lab = Laboratory(arguments.quick, arguments.output, arguments.jobs)
    for name in arguments.only:
        studies[name](lab)
    if lab.sizes:
        sizes = 100 * pd.DataFrame(lab.sizes, columns=["test", "rate"]).set_index("test")["rate"]
        summary = sizes.groupby("test", sort=False).agg(["count", "min", "mean", "max"])
        show("Rejections of the true null at 5%, across the designs, in percent", summary)


if __name__ == "__main__":
    main()
