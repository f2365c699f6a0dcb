"""What the studies share: simulating curves, drawing them, and printing tables."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

from weakiv import power

#: A Windows console may have no Greek.
SPELLED = str.maketrans(
    {"α": "alpha", "β": "beta", "λ": "lambda", "μ": "mu", "ρ": "rho", "√": "root "}
)
#: The options of each kind of envelope.
TWO_SIDED, ONE_SIDED, UNBIASED = {"sides": 2}, {"sides": 1}, {"locally_unbiased": True}


class Laboratory:
    def __init__(self, quick, output, jobs):
        self.quick, self.output, self.jobs = quick, Path(output), jobs
        self.sizes = []

    def reps(self, full):
        return 10 if self.quick else full

    def steps(self, count):
        return np.linspace(-6, 6, 3 if self.quick else count)

    def curves(self, design, steps, methods, reps, alpha=0.05, envelopes=()):
        """Power against β √λ, with any envelopes on the same replications."""
        betas = steps / np.linalg.norm(design.mu)
        options = {"reps": self.reps(reps), "alpha": alpha}
        table = power.simulate(design, betas, methods, n_jobs=self.jobs, **options)
        if alpha == 0.05:
            self.sizes += list(table.loc[0.0].items())
        for kind in envelopes:
            bound = power.envelope(design, betas, **kind, **options)
            table[bound.name] = bound
        return table.set_axis(pd.Index(steps, name="β √λ"))

    def figure(self, name, panels, columns, scale=1.0, **labels):
        """A panel for each table. ``labels`` are set on every one."""
        rows = -(-len(panels) // columns)
        size = (3.4 * scale * columns, 2.8 * scale * rows)
        figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
        for ax, (title, table) in zip(axes.flat, panels.items(), strict=False):
            power.plot(table, ax).set_title(title, fontsize=10)
            ax.set(**labels)
            ax.get_legend().remove()
        for ax in axes.flat[len(panels) :]:
            ax.remove()
        handles, names = axes.flat[0].get_legend_handles_labels()
        figure.legend(handles, names, loc="outside lower center", ncols=len(names), frameon=False)
        self.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / f"{name}.png", dpi=80)
        pyplot.close(figure)


def spell(label):
    return label.translate(SPELLED) if isinstance(label, str) else label


def show(title, table):
    table = table.rename(index=spell, columns=spell)
    table = table.rename_axis([spell(name) for name in table.index.names])
    print(f"\n{spell(title)}\n{table.to_string(float_format='{:.1f}'.format)}", flush=True)


def beside(ours, printed):
    return [f"{a:.1f} ({b:.1f})" for a, b in zip(ours, printed, strict=True)]
