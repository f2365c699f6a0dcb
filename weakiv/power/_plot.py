"""Power curves."""

from __future__ import annotations

from typing import Any

import pandas as pd

from weakiv._report import plots


def plot(table: pd.DataFrame | pd.Series, ax: Any = None) -> Any:
    """Plot rejection rates against β.

    Parameters
    ----------
    table : DataFrame or Series
        From ``simulate``, ``envelope`` or ``IVResults.power``, or those joined.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise TypeError(f"table must be the result of simulate, not {type(table).__name__}.")
    ax, frame, styles = plots.axes(ax), pd.DataFrame(table).sort_index(), plots.styles()
    for name, rates in frame.items():
        bound = str(name).endswith("envelope")
        wide = {"color": "0.75", "linewidth": 4 if name == "envelope" else 1.5, "zorder": 1}
        style = wide if bound else next(styles)
        ax.plot(frame.index, rates, label=plots.literal(name), **style)
    if "alpha" in table.attrs:
        ax.axhline(table.attrs["alpha"], color="0.55", linewidth=0.8)
    if "note" in table.attrs:
        ax.set_title("Estimated power, in a design estimated from the data")
    label = frame.index.name or "beta"
    ax.set(ylim=(0, 1.02), ylabel="Rejection rate", xlabel="β" if label == "beta" else label)
    ax.legend(frameon=False)
    return ax
