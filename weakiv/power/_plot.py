"""Power curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from weakiv._report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Envelopes are grey, and lie behind the tests.
_ENVELOPES = {
    "envelope": {"color": "0.75", "linewidth": 4, "zorder": 1},
    "one-sided envelope": {"color": "0.75", "linewidth": 1.5, "zorder": 1},
    "locally unbiased envelope": {"color": "0.5", "linestyle": "--", "zorder": 1.5},
}


def plot(table: pd.DataFrame | pd.Series, ax: Axes | None = None) -> Axes:
    """Plot rejection rates against the true coefficient, with a curve for each test.

    Envelopes are drawn in grey, and a horizontal line marks the significance level. This needs
    matplotlib.

    Parameters
    ----------
    table : DataFrame or Series
        The result of ``simulate``, ``envelope`` or ``IVResults.power``, or several of them joined.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    TypeError
        If ``table`` is not a DataFrame or a Series.

    See Also
    --------
    simulate, envelope : Compute the rates.

    Examples
    --------
    >>> from weakiv import power
    >>> design = power.homoskedastic(k=3, strength=10, rho=0.5)
    >>> ax = power.plot(power.simulate(design, [-1, -0.5, 0, 0.5, 1], ["AR", "LM"], reps=100))
    >>> ax.get_ylabel()
    'Rejection rate'
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise TypeError(f"table must be the result of simulate, not {type(table).__name__}.")
    ax, frame, styles = plots.axes(ax), pd.DataFrame(table).sort_index(), plots.styles()
    for name, rates in frame.items():
        style = _ENVELOPES.get(name) or next(styles)
        ax.plot(frame.index, rates, label=plots.literal(name), **style)
    if "alpha" in table.attrs:
        ax.axhline(table.attrs["alpha"], color="0.55", linewidth=0.8)
    if "note" in table.attrs:
        ax.set_title("Estimated power, in a design estimated from the data")
    label = frame.index.name or "beta"
    ax.set(ylim=(0, 1.02), ylabel="Rejection rate", xlabel="β" if label == "beta" else label)
    ax.legend(frameon=False)
    return ax
