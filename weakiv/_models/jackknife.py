"""Fitting by the jackknife: from a prepared sample to results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._estimation.jackknife import jackknife
from weakiv._estimation.jackknife_design import (
    Design,
    Rows,
    Terms,
    build_design,
    too_wide,
    unfit_clusters,
)
from weakiv._estimation.prepared import Prepared
from weakiv._estimation.projection import _check_rows, _report
from weakiv._numerics.linalg import norms
from weakiv._results.facts import Facts
from weakiv._results.jackknife import JackknifeResults
from weakiv._results.linear import Named
from weakiv._sample import pieces
from weakiv._sample.absorb import singletons
from weakiv._sample.blocks import Block
from weakiv._sample.pieces import Piece
from weakiv._sample.sample import Sample

Covariance = Any
#: These say only which rows are independent, which is all that the jackknife needs to know.
_COVARIANCES = ("HC0", "HC1", "cluster")
#: These have the same independent units, but ask for a formula that the jackknife would not use.
_REPLACED = ("HC2", "HC3", "CR2", "CR3", "nonrobust")


def obstacle(prepared: Prepared, covariance: Covariance, use_t: bool = False) -> str | None:
    """Why the jackknife cannot serve a model, or None if it can. Nothing is factorised."""
    sample, columns = prepared.sample, prepared._own_columns()
    if sample.widths[2] > 1:
        return (
            f"The jackknife serves one endogenous regressor, and there are {sample.widths[2]}. Use "
            "another inference, with at most 300 instruments."
        )
    if not covariance.independent or covariance.name not in (*_COVARIANCES, *_REPLACED):
        return (
            "The jackknife serves independent rows and one-way clusters, and this covariance is "
            f"{covariance.description}. Pass one column as groups=, or use another inference, with "
            "at most 300 instruments."
        )
    if covariance.name in _REPLACED:
        return (
            "The jackknife has its own variance, robust to heteroskedasticity and to leverage, and "
            f"would ignore cov_type={covariance.name!r}. Remove cov_type."
        )
    if use_t:
        return "The jackknife has its own critical values, and would ignore use_t. Remove it."
    absorbed = _absorbed(sample)
    reason = too_wide(sum(sample.widths[:2]) + sum(block.width for block in absorbed))
    if reason is None and covariance.units is not None:
        W, Z = _terms(columns.X, absorbed, sample), _terms(columns.Z, [], sample)
        reason = unfit_clusters(W, Z, covariance.units)
    return reason


def fit_jackknife(
    model: Named,
    prepared: Prepared,
    covariance: Covariance,
    use_t: bool = False,
    choice: str | None = None,
) -> JackknifeResults:
    """Fit by the jackknife. ``choice`` is the sentence with which "auto" explains itself."""
    if reason := obstacle(prepared, covariance, use_t):
        raise WeakIVError(reason)
    sample, columns, clusters = prepared.sample, prepared._own_columns(), covariance.units
    y, x = pieces.stack(columns.y1 + columns.y2, len(sample.rows)).T
    absorbed = _absorbed(sample)
    W, Z = _terms(columns.X, absorbed, sample), _terms(columns.Z, [], sample)
    # Copies of a row within one cluster act as one row with their total weight.
    copies = sample.frequencies if clusters is None else None
    design = build_design(Rows(y, x, W, Z, sample.weights, clusters, copies))

    span, n = design.span, sample.observations
    p, k = span.controls.columns.width, int(span.ranks.sum())
    own = _kept(columns.X, span.controls.ranks[len(absorbed) :], 0)
    _check_rows(n, p, k, 1)
    if checked := prepared._projection:
        dropped, reference_levels = checked.dropped, checked.reference_levels
    else:
        kept = own + _kept(columns.Z, span.ranks, sample.widths[0])
        dropped, reference_levels = _report(sample, kept, k)
        _check_outcomes(design, sample)
    found = jackknife(design)

    effects = [effect.codes for effect in sample.effects]
    robust = "robust to heteroskedasticity"
    facts = Facts(
        nobs=n,
        missing=sample.missing,
        zero_weights=sample.zero_weights,
        weights=sample.weights_name,
        effects=tuple((effect.name, int(effect.codes.max()) + 1) for effect in sample.effects),
        singletons=singletons(effects) if effects else 0,
        controls=len(own) + (sample.intercept is not None) if effects else p,
        dropped=dropped,
        reference_levels=reference_levels,
        cov_type="robust" if clusters is None else covariance.name,
        covariance=robust if clusters is None else covariance.description,
        clusters=covariance.counts,
        repaired=False,
        inference="jackknife",
        df_first_stage=n - p - k,
        df_resid=n - p - 1,
        df_inference=None,
        outcome_factors=(np.empty((0, 2)), np.empty((0, 2))),
        small_sample=None,
        choice=choice,
    )
    name = prepared.endogenous_names[0]
    return JackknifeResults(model, name, found.forms, found.others, found.exact_fits, facts)


def _absorbed(sample: Sample) -> list[Block]:
    """The absorbed effects, or the intercept as an effect with one level."""
    constant = [] if sample.intercept is None else [Block(np.zeros(len(sample.rows), np.intp), 1)]
    return sample.effect_blocks() + constant


def _terms(given: Sequence[Piece], absorbed: list[Block], sample: Sample) -> Terms:
    blocks = absorbed + pieces.blocks_of(given)
    dense = pieces.stack(pieces.dense_of(given), len(sample.rows))
    return Terms(tuple(block.sparse() for block in blocks), dense)


def _kept(given: Sequence[Piece], ranks: np.ndarray, start: int) -> list[int]:
    """Positions for as many columns of each piece as it adds. ``ranks`` has the dummies first."""
    starts = start + np.cumsum([0, *(piece.width for piece in given)])
    order = sorted(range(len(given)), key=lambda j: not isinstance(given[j].data, Block))
    pairs = sorted(zip(order, ranks, strict=True))
    return [int(starts[j]) + column for j, rank in pairs for column in range(rank)]


def _check_outcomes(design: Design, sample: Sample) -> None:
    """Refuse a regressor or an outcome that has no error of its own."""
    given = "the controls X" + (" and the absorbed effects" if sample.effects else "")
    partial = design.span.controls.residual(design.outcomes)
    left = design.span.residual(partial)

    def given_x(pair: np.ndarray) -> np.ndarray:
        y, x = pair.T
        return y - x * (x @ y) / max(x @ x, np.finfo(float).tiny)

    for j, residual, others in [
        (1, partial[:, 1], given),
        (1, left[:, 1], f"the instruments Z and {given}"),
        (0, partial[:, 0], given),
        (0, left[:, 0], f"the instruments Z and {given}"),
        (0, given_x(partial), f"the regressors in y2 and {given}"),
        (0, given_x(left), f"y2, the instruments Z and {given}"),
    ]:
        if norms(residual) <= design.noise[j]:
            role = "The endogenous regressor y2" if j else "The outcome y1"
            raise WeakIVError(
                f"{role} ({sample.names[-1 - j]!r}) is an exact linear function of {others}, so it "
                "has no error of its own. Remove the columns that reproduce it, or treat it as a "
                "control."
            )
