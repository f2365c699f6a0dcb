"""Fitting: from a prepared sample and its covariance to results."""

from __future__ import annotations

from typing import get_args

from weakiv._checks import choose
from weakiv._errors import USE_AUTO, SingularCovarianceError, SmallSampleWarning, WeakIVError, warn
from weakiv._estimation import automatic, degenerate
from weakiv._estimation.adequacy import Adequacy
from weakiv._estimation.covariances.base import Covariance
from weakiv._estimation.diagnostics import Diagnostics
from weakiv._estimation.jackknife.choice import ALWAYS, LAST_RESORT, in_scope, why_jackknife
from weakiv._estimation.prepared import Prepared
from weakiv._estimation.scores import Scores, build_scores, outcome_factors, reduced_form
from weakiv._estimation.two_stage import two_stage
from weakiv._estimation.wild import build_wild
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.nulls import FixedSigma
from weakiv._reduced.wild import Wild
from weakiv._results.facts import Facts
from weakiv._results.iv import IVResults
from weakiv._results.linear import Named
from weakiv._sample.absorb import singletons
from weakiv._types import Inference

_INFERENCE: dict[str, Inference] = {name: name for name in get_args(Inference)}


def fit(
    model: Named, prepared: Prepared, covariance: Covariance, use_t: bool, inference: object
) -> IVResults:
    """Estimate everything that needs the rows."""
    asked = choose("inference", inference, _INFERENCE)
    if asked == "jackknife":
        return _jackknife(model, prepared, covariance, use_t, None)
    if asked == "auto":
        return _automatic(model, prepared, covariance, use_t)
    return _fit(model, prepared, covariance, use_t, asked)


def _automatic(model: Named, prepared: Prepared, covariance: Covariance, use_t: bool) -> IVResults:
    """Try first whichever of the jackknife and the others is better, and then the other."""
    refusal = None
    if reason := why_jackknife(prepared, covariance, _instruments(prepared, covariance)):
        try:
            return _jackknife(model, prepared, covariance, use_t, reason)
        except WeakIVError as error:
            if not _can_project(prepared):
                raise
            refusal = str(error)
    try:
        return _fit(model, prepared, covariance, use_t, "auto")
    except SingularCovarianceError as error:
        singular = str(error).removesuffix(USE_AUTO).strip()
    if refusal is None and in_scope(prepared, covariance):
        try:
            return _jackknife(model, prepared, covariance, use_t, LAST_RESORT)
        except WeakIVError as error:
            refusal = str(error)
    raise SingularCovarianceError(
        singular if refusal is None else f"{singular} Nor can the jackknife serve. {refusal}"
    )


def _instruments(prepared: Prepared, covariance: Covariance) -> int:
    """How many instruments are not redundant. Many are counted without making them dense."""
    if prepared.checked or prepared.instruments <= ALWAYS:
        return prepared.projection.k
    from weakiv._models.jackknife import count_instruments

    return count_instruments(prepared, covariance)


def _can_project(prepared: Prepared) -> bool:
    try:
        return prepared.projection is not None
    except WeakIVError:
        return False


def _jackknife(
    model: Named, prepared: Prepared, covariance: Covariance, use_t: bool, choice: str | None
) -> IVResults:
    from weakiv._models.jackknife import fit_jackknife  # it loads much of scipy

    return fit_jackknife(model, prepared, covariance, use_t, choice)


def _fit(
    model: Named, prepared: Prepared, covariance: Covariance, use_t: bool, asked: Inference
) -> IVResults:
    projection = prepared.projection
    sample, k, m = projection.sample, projection.k, projection.m
    covariance.check_rank(k)
    counted = projection.counted(covariance.clusters)
    scores = build_scores(projection)
    covariance.inspect(scores.instruments)
    adequacy = Adequacy(scores, covariance, counted + projection.p)
    choice = automatic.choose(adequacy) if asked == "auto" else None
    chosen = asked if choice is None else choice.inference
    if chosen == "asymptotic" and covariance.imposes_null:
        chosen = "null-imposed"

    lone, only_ar = adequacy.lone_rows(), choice is not None and choice.only_ar
    df = (covariance.df or adequacy.df) if use_t or only_ar else None
    source, plug_in, repaired = _sources(scores, covariance, chosen, counted, df, lone)
    if isinstance(source, Wild):
        advice = automatic.wild_doubt(source)
    elif choice is not None:
        advice = choice.doubt
    elif chosen == "null-imposed":
        advice = adequacy.imposed_warning()
    else:
        advice = adequacy.warning(has_f=source.df is not None)
    advice = automatic.rare_doubt(prepared, covariance, k) or advice
    notes = degenerate.remarks(source, k, (projection.names[-1], projection.names[-2]))
    if lone and chosen == "asymptotic":
        advice = f"{lone} Drop or merge it. {USE_AUTO}"
    elif lone:
        notes.append(f"{lone} Under inference={chosen!r} that harms only the first-stage F.")
    df_first = adequacy.df
    del scores, adequacy  # as large as the instruments, and no longer needed

    table = two_stage(projection, covariance, counted)
    if repaired or table.repaired:
        covariance.warn_repaired("the reduced form" if repaired else "the 2SLS estimates")
    if advice:
        warn(advice, SmallSampleWarning)
    effects = [effect.codes for effect in sample.effects]
    facts = Facts(
        nobs=covariance.nobs,
        missing=sample.missing,
        zero_weights=sample.zero_weights,
        weights=sample.weights_name,
        effects=tuple((effect.name, int(effect.codes.max()) + 1) for effect in sample.effects),
        singletons=singletons(effects, sample.frequencies) if effects else 0,
        controls=len(table.names) - m,
        dropped=projection.dropped,
        reference_levels=projection.reference_levels,
        cov_type=covariance.name,
        covariance=covariance.description,
        clusters=covariance.cluster_counts,
        repaired=repaired or table.repaired,
        inference=chosen,
        df_first_stage=df_first,
        df_resid=df_first + k - m,
        df_inference=(covariance.df or df_first + k - m) if use_t else None,
        outcome_factors=outcome_factors(projection),
        small_sample=advice,
        choice=None if choice is None else choice.sentence,
        notes=(*notes, *(source.notes if isinstance(source, Wild) else ())),
        only_ar=only_ar,
        diagnostics=Diagnostics(projection, covariance, counted, plug_in),
    )
    return IVResults(model, source, plug_in, table, facts)


def _sources(
    scores: Scores,
    covariance: Covariance,
    inference: str,
    counted: int,
    df: int | None,
    cause: str | None,
) -> tuple[FixedSigma | Wild, ReducedForm, bool]:
    """The source of the tests, the reduced form from the residuals, and whether Σ was repaired."""
    wild = build_wild(scores, covariance) if inference == "wild" else None
    enough = covariance.rank > scores.R.size
    plug_in, repaired = reduced_form(scores, covariance, False, counted)
    settled = degenerate.settle(FixedSigma(plug_in), enough, cause).form
    if wild is not None:
        return degenerate.settle(wild, enough, cause), settled, repaired
    form, hat = plug_in, scores.hat
    if inference == "null-imposed":
        form, again = reduced_form(scores, covariance, True, counted)
        repaired |= again
    reference = covariance.reference(scores.instruments, hat if form is plug_in else None, df)
    source = FixedSigma(form, reference.df, reference.scale, reference.wishart)
    return degenerate.settle(source, enough, cause), settled, repaired
