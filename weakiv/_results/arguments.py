"""The arguments that tests, sets and reports share, and how they are read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypedDict

import numpy as np
import pandas as pd

from weakiv._checks import check_number, check_vector
from weakiv._engines.base import Engine
from weakiv._errors import WeakIVError, counted, listing, unknown
from weakiv._reduced.nulls import Draws
from weakiv._types import MethodName, Nuisance, Seed

Method: TypeAlias = MethodName | Engine
Methods: TypeAlias = Method | Sequence[Method]
Null: TypeAlias = "float | Sequence[float] | np.ndarray | Mapping[str, float] | pd.Series"


class Options(TypedDict):
    """The keywords that a report passes on to every test and set."""

    draws: int | None
    rng: Seed
    nuisance: Nuisance


@dataclass(frozen=True)
class Request:
    """A checked choice of test. ``index`` picks one coefficient of several."""

    method: Method
    index: int | None
    draws: Draws
    nuisance: str
    label: str


def read_null(beta0: Null, names: tuple[str, ...]) -> tuple[str | None, np.ndarray]:
    """The coefficient under test, or None for all of them, and the null values."""
    if isinstance(beta0, pd.Series) and beta0.index.dtype.kind not in "iu":
        beta0 = beta0.to_dict()
    if isinstance(beta0, Mapping):
        for name in beta0:
            if name not in names:
                raise unknown("coefficient in beta0:", name, names)
        if len(beta0) not in (1, len(names)):
            raise WeakIVError(f"beta0 must name one coefficient or all of {listing(names)}.")
        values = np.array([check_number(f"beta0[{n!r}]", beta0[n]) for n in names if n in beta0])
        return (None if len(values) == len(names) else next(iter(beta0))), values
    if np.ndim(beta0) == 0:
        value = check_number("beta0", beta0)
        # The default of 0 means that every coefficient is zero; no other number is spread.
        values = np.full(len(names) if value == 0 else 1, value)
    else:
        values = check_vector("beta0", beta0)
    if len(values) != len(names):
        raise WeakIVError(
            f"beta0 has {counted(len(values), 'value')}, {values.tolist()}, for the "
            f"{counted(len(names), 'coefficient')} {listing(names)}. Give one for each, or "
            "{name: value} for one."
        )
    return None, values
