"""Fitting: from a projected sample and its covariance estimator to results."""

from __future__ import annotations

from typing import Any

from weakiv._checks import choose
from weakiv._errors import SmallSampleWarning, warn
from weakiv._estimation import scores as estimate
from weakiv._estimation.adequacy import many_controls_advice, small_sample_advice
from weakiv._estimation.covariances.base import Estimator, warn_repaired
from weakiv._estimation.projection import Projection
from weakiv._estimation.two_stage import two_stage
from weakiv._estimation.wild import build_wild
from weakiv._reduced.nulls import FixedSigma, Source
from weakiv._results.facts import Facts
from weakiv._results.iv import IVResults
from weakiv._sample.absorb import singletons

_INFERENCE = {name: name for name in ("asymptotic", "null-imposed", "wild")}


def fit(
    model: Any, projection: Projection, estimator: Estimator, use_t: bool, inference: Any
) -> IVResults:
    """Estimate everything that needs the rows."""
    inference = choose("inference", inference, _INFERENCE)
    sample, n, k, m = projection.sample, projection.nobs, projection.k, projection.m
    estimate.check_enough_units(estimator, k)
    counted = estimate.counted_effects(projection, estimator)
    scores = estimate.build_scores(projection)
    wild = build_wild(scores, estimator) if inference == "wild" else None
    plug_in, repaired = estimate.reduced_form(projection, scores, estimator, False, counted)

    df_first = n - projection.absorbed - projection.p - k
    df_groups = max(min(estimator.counts) - 1, 1) if estimator.counts else None
    form = plug_in
    if inference == "null-imposed":
        form, again = estimate.reduced_form(projection, scores, estimator, True, counted)
        repaired |= again
    source: Source = wild or FixedSigma(form, (df_groups or df_first) if use_t else None)
    if inference == "asymptotic":
        advice = small_sample_advice(scores, estimator, df_first, use_t)
    else:
        advice = many_controls_advice(counted + projection.p, n, k, inference)
    del scores  # as large as the instruments, and no longer needed

    table = two_stage(projection, estimator, counted)
    if repaired or table.repaired:
        warn_repaired("the reduced form" if repaired else "the 2SLS estimates")
    if advice:
        warn(advice, SmallSampleWarning)
    effects = [effect.codes for effect in sample.effects]
    facts = Facts(
        nobs=n,
        missing=sample.missing,
        zero_weights=sample.zero_weights,
        weights=sample.weights_name,
        effects=tuple((effect.name, int(effect.codes.max()) + 1) for effect in sample.effects),
        singletons=singletons(effects) if effects else 0,
        controls=len(table.names) - m,
        dropped=projection.dropped,
        reference_levels=projection.reference_levels,
        cov_type=estimator.options.kind,
        covariance=estimator.description,
        clusters=estimator.counts if estimator.options.kind in ("cluster", "hac-panel") else (),
        repaired=repaired or table.repaired,
        inference=inference,
        df_first_stage=df_first,
        df_resid=df_first + k - m,
        df_inference=(df_groups or df_first + k - m) if use_t else None,
        outcome_factors=estimate.outcome_factors(projection),
        small_sample=advice,
    )
    return IVResults(model, source, plug_in, table, facts)
