"""The elasticity of intertemporal substitution, as in Yogo (2004). Newey-West errors.

    python examples/elasticity.py             # statsmodels' US macrodata
    python examples/elasticity.py USAQ.txt    # one of Yogo's files

Consumption growth (dc) is regressed on the real interest rate (rrf), with four twice-lagged
variables (z1 to z4) as instruments.
"""

import codecs
import csv
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import weakiv

COLUMNS = ["dc", "rrf", "z1", "z2", "z3", "z4"]
MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null"}


def load_macrodata():
    from statsmodels.datasets import macrodata

    raw = macrodata.load_pandas().data
    rate, inflation = raw.tbilrate / 400, np.log(raw.cpi).diff()
    growth = np.log(raw.realcons / raw["pop"]).diff()
    lagged = [rate, inflation, growth, np.log(raw.realdpi / raw["pop"]).diff()]
    columns = [growth, rate.shift(1) - inflation, *(series.shift(2) for series in lagged)]
    return pd.concat(columns, axis=1, keys=COLUMNS)


def load_yogo(path):
    """Read one of Yogo's files, as he published it or as a spreadsheet saved it."""
    raw = Path(path).read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    rows, first = split_rows(text, path)
    header = [name.lower() for name in rows[first]]
    wanted = [name for name in ("date", *COLUMNS, "rr") if name in header]
    if any(header.count(name) > 1 for name in wanted):
        raise ValueError(f"{path}, line {first + 1}: a column name is repeated.")
    records = []
    for line, row in enumerate(rows[first + 1 :], first + 2):
        if not any(row) or row == rows[first]:
            continue
        if len(row) <= max(map(header.index, wanted)) or any(row[len(header) :]):
            raise ValueError(f"{path}, line {line}: {len(row)} fields for {len(header)} columns.")
        where = f"{path}, line {line}"
        records.append({name: number(row[header.index(name)], name, where) for name in wanted})
    if not records:
        raise ValueError(f"{path} has a header but no rows.")
    data = pd.DataFrame(records, columns=wanted)
    if "date" in data:  # 1970.3 is the third quarter of 1970
        year, quarter = divmod((10 * data["date"]).round(3), 10)
        if not quarter.isin([1, 2, 3, 4]).all():
            bad = data["date"][~quarter.isin([1, 2, 3, 4])].iloc[0]
            raise ValueError(f"{path}: DATE is {bad}, and must be year.quarter, such as 1970.3.")
        data["quarter"] = (4 * year + quarter).astype(int)
    return data


def split_rows(text, path):
    """The cells under whichever separator reveals the header, and the header's position."""
    for separator in "\t;,| ":
        lines = io.StringIO(text.replace("\0", ""), newline=None)
        lines = [line.strip(" \n") for line in lines]
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = [[cell.strip() for cell in row] for row in reader]
        for position, row in enumerate(rows):
            if set(COLUMNS) <= {cell.lower() for cell in row}:
                return rows, position
    raise ValueError(f"{path} is not a text table with the columns {', '.join(COLUMNS)}.")


def number(cell, name, where):
    if cell.lower() in MISSING:
        return np.nan
    try:
        # These series are rates and logs, so a comma can only be a decimal comma.
        return float(cell.replace("−", "-").replace(",", "."))
    except ValueError:
        raise ValueError(
            f"{where}: {name} is {cell!r}, not a number. Mark gaps with '.'."
        ) from None


def main(arguments):
    try:
        data = load_yogo(arguments[0]) if arguments else load_macrodata()
        time = "quarter" if "quarter" in data else None
        model = weakiv.IVModel("dc", "rrf", None, COLUMNS[2:], data, cov_type="HAC", time=time)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    print(model.fit(inference="auto").summary())


if __name__ == "__main__":
    main(sys.argv[1:])
