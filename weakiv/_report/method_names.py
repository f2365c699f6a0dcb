"""Each test's full name, and the papers that a reader is sent to for it."""

from __future__ import annotations

from typing import NamedTuple


class NamedTest(NamedTuple):
    """A name that can follow "the", and keys of the bibliography."""

    name: str
    sources: tuple[str, ...] = ()


_TESTS = {
    "AR": NamedTest("Anderson-Rubin", ("anderson1949", "stock2000")),
    "S": NamedTest("Stock-Wright", ("stock2000",)),
    "LM": NamedTest("Lagrange multiplier", ("kleibergen2005",)),
    "K": NamedTest("Kleibergen", ("kleibergen2005",)),
    "LM1": NamedTest("one-sided Lagrange multiplier", ("moreira2021",)),
    "J": NamedTest("overidentification", ("kleibergen2005",)),
    "JK": NamedTest("combined J and K", ("kleibergen2005",)),
    "CQLR": NamedTest("conditional quasi-likelihood ratio", ("moreira2003", "kleibergen2005")),
    "CLR": NamedTest(
        "conditional likelihood ratio",
        ("moreira2003", "andrews2016mikusheva", "moreira2019", "moreira2026"),
    ),
    "CIL": NamedTest("conditional integrated likelihood", ("moreira2021",)),
    "CIL0": NamedTest("conditional integrated likelihood", ("moreira2021",)),
    "PI": NamedTest("plug-in conditional linear combination", ("andrews2016",)),
    "CLC": NamedTest("conditional linear combination", ("andrews2016",)),
    "POIS": NamedTest("point-optimal invariant similar", ("andrews2006",)),
    "LC": NamedTest("linear combination", ("andrews2018",)),
    "GKM": NamedTest("conditional subvector Anderson-Rubin", ("guggenberger2019",)),
    "tF": NamedTest("adjusted t-ratio", ("lee2022",)),
    "TLR": NamedTest("two-stage least squares likelihood ratio", ("tlr2026",)),
    "LM-het": NamedTest("heterogeneity-robust Lagrange multiplier"),
}


def named(label: str) -> NamedTest:
    """The test behind a label such as "AR" or "CLC(0.5)". One that is not listed has no name."""
    return _TESTS.get(label.partition("(")[0], NamedTest(""))


def full_name(label: str, qualifier: str = "") -> str:
    """As in "Anderson-Rubin (AR) test", after any qualifier such as "jackknife"."""
    name = named(label).name
    words = [qualifier, f"{name} ({label})" if name else label, "test"]
    return " ".join(filter(None, words))
