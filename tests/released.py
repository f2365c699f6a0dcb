"""What weakiv 0.1 could pickle, and what it offered. Run under that release, it writes both down.

PYTHONPATH=<a checkout of c9aacac> python tests/released.py
"""

import inspect
import json
import pickle
import warnings

import numpy as np
import pandas as pd
from support import ROOT, model, simulated

import weakiv

FOLDER = ROOT / "tests" / "reference"


def moments(theta, data):
    return data[:, 2:] * (data[:, :1] - theta[0] * data[:, 1:2])


def distance(theta, estimate):
    return estimate - theta[0] ** np.arange(1, 4) * theta[1]


def objects():
    data = simulated(n=120, firms=12, strength=0.5).assign(t=np.arange(120))
    models = {
        "rows": model(data, X="x1 + C(year > 4)", weights="w"),
        "clusters": model(data, groups="firm", absorb="year"),
        "pairs": model(data.assign(p=data.t % 110), Z="z1+z2+z3+z4+z1:z2", groups="p"),
        "two-way": model(data, Z="z1", groups="firm + region"),
        "series": model(data, time="t", maxlags=3, kernel="parzen"),
        "Driscoll-Kraay": model(data, Z="z1", cov_type="hac-groupsum", time="year", maxlags=1),
        "panel": model(data, cov_type="hac-panel", groups="firm", time="year", maxlags=2),
        "HC3": model(data, cov_type="HC3", absorb="firm"),
        "nonrobust": model(data, "yy", "d + d2", Z="z1 + z2 + z3 + z4", cov_type="nonrobust"),
        "two": model(data, "yy", "d + d2", Z="z1 + z2 + z3 + z4"),
    }
    found = {f"model, {name}": built for name, built in models.items()}
    for name, built in models.items():
        found[f"{name}, asymptotic"] = built.fit(use_t=name == "nonrobust")
        found[f"{name}, null-imposed"] = built.fit(inference="null-imposed")
        if name not in ("two-way", "panel", "nonrobust"):
            found[f"{name}, wild"] = built.fit(inference="wild")
    one, two = found["clusters, asymptotic"], found["two, asymptotic"]
    given = weakiv.from_reduced_form([[0.3, 2.1], [0.25, 1.2]], np.diag([0.01, 0.02, 0.5, 0.4]))
    columns = data[["y", "d", "z1", "z2"]].to_numpy()
    gmm = weakiv.MomentModel(moments, columns, {"b": (-3, 3)}, groups=data.firm.to_numpy())
    bounds = {"rho": (-1, 1), "scale": (0, 3)}
    near = weakiv.DistanceModel(distance, [0.7, 0.4, 0.3], 0.01 * np.eye(3), bounds)
    grid = [np.linspace(-2, 2, 9)] * 2
    return found | {
        "given": given,
        "test": one.test(0.1, "CLR"),
        "test, tF": found["two-way, asymptotic"].test(0.1, "tF"),
        "test, one of two": two.test({"d": 0.1}),
        "test, wild": found["clusters, wild"].test(0.1, "PI"),
        "set": one.conf_set("LM"),
        "set, one of two": two.conf_set(param="d"),
        "region": two.conf_region("AR"),
        "region, grid": two.conf_region("CQLR", grid=grid),
        "region, Wald": two.conf_region("Wald", grid=grid),
        "region, distance": near.fit().conf_region("S", grid=[[0.1, 0.5, 0.9], [0.5, 1, 2]]),
        "summary": one.summary(),
        "summary, two": two.summary(methods="AR"),
        "table": weakiv.table({"a": one, "b": two}),
        "first stage": one.first_stage,
        "first stage, two": two.first_stage,
        "first stage, given": given.first_stage,
        "diagnostic": one.score_diagnostic(),
        "PI": weakiv.PI("mle"),
        "CLC": weakiv.CLC(0.25),
        "LM1": weakiv.LM1("less"),
        "model, GMM": gmm,
        "GMM": gmm.fit(),
        "model, distance": near,
        "distance": near.fit(),
        "design": weakiv.power.homoskedastic(3, 10, 0.5, structural=True),
        "power": one.power([0.5], "AR", reps=50),
    }


def probe(value):
    """What a user could read from an object: numbers as a list, and anything else as text."""
    kind = type(value).__name__
    if kind.endswith("Model"):
        return probe(value.fit())
    if kind == "MomentResults":
        return [*value.params, value.test(value.params.to_numpy() + 0.05, "K").pvalue]
    if kind == "IVResults":
        null = [0.2] * len(value.estimates)
        tests = [value.test(null, method) for method in ("AR", "LM", "CQLR")]
        numbers = [number for test in tests for number in (test.statistic, test.pvalue)]
        tables = [value.params, value.bse, value.pvalues, value.estimates]
        return [value.nobs or 0, *numbers, *np.hstack([np.ravel(t) for t in tables])]
    if kind == "FirstStage":
        return np.hstack([value.f_statistic, value.effective_f, value.conditional_f]).tolist()
    if kind == "TestResult":
        return f"{value!r} {value.critical_value:.4f} {value.weight}"
    if kind == "ConfidenceRegion":
        return [value.area, float(value.is_bounded), float((0.5, 0.9) in value)]
    if kind == "Design":
        return weakiv.power.simulate(value, [1.0], "AR", reps=50).AR.tolist()
    if kind in ("Summary", "Table"):
        return value.as_text() + value.as_csv()
    return repr(value)


def surface(instances=None):
    """{public name: its parameters as (name, kind, default), or None if it takes none}."""
    found = {}

    def add(name, value):
        found[name] = None
        if inspect.isfunction(value) or inspect.ismethod(value):
            found[name] = [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                for p in inspect.signature(value).parameters.values()
                if p.name != "self"
            ]

    for module in (weakiv, weakiv.power):
        for name in module.__all__:
            value = getattr(module, name)
            add(f"{module.__name__}.{name}", value)
            if name.endswith(("Model", "Projection")) or name in ("PI", "CLC", "LM1", "Design"):
                add(f"{module.__name__}.{name}", value.__init__)
    for value in (instances or objects()).values():
        if not isinstance(value, pd.DataFrame) and not hasattr(value, "evaluate"):
            for name in dir(value):
                if not name.startswith("_"):
                    add(f"{type(value).__name__}.{name}", getattr(type(value), name, None))
    return found


def assert_kept(then, now):
    """No name, parameter or default of one ``surface`` is missing from a later one."""
    for name, released in then.items():
        assert name in now
        before, after = released or [], now[name] or []
        for place, (parameter, kind, default) in enumerate(before):
            same = [p for p in after if p[:2] == [parameter, kind] and default in (None, p[2])]
            assert same and (kind != "POSITIONAL_OR_KEYWORD" or same == [after[place]]), name
        added = [p for p in after if p[0] not in [old[0] for old in before]]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


if __name__ == "__main__":
    from released import objects  # so that the pickles name this module, and not __main__

    warnings.simplefilter("ignore")
    stored = {name: (pickle.dumps(value), probe(value)) for name, value in objects().items()}
    (FOLDER / "everything-format-1.pickle").write_bytes(pickle.dumps(stored, 4))
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()]
    (FOLDER / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
