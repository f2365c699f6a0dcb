"""``inference="null-imposed"``: Σ from scores that are not net of the instruments.

At each null value that is the covariance of the moments under the null, as in Stata's weakiv.
"""

from __future__ import annotations

from weakiv._estimation.scores import reduced_form
from weakiv._inference.asymptotic import Asymptotic, denominator_df
from weakiv._inference.inputs import Choice, FitInputs
from weakiv._inference.reduced_form import Built
from weakiv._inference.singular import drop_degenerate
from weakiv._reduced.nulls import FixedSigma


class NullImposed(Asymptotic):
    """The asymptotic tests, on that Σ."""

    name = "null-imposed"
    table_clause = "use the covariance under the null"
    harmed_by_lone_rows = False
    explanation = (
        "The covariance is estimated with the null hypothesis imposed, as in [@stock2000], and "
        "p-values come from the tests' large-sample distributions."
    )

    @classmethod
    def build(cls, inputs: FitInputs, choice: Choice | None) -> Built[FixedSigma]:
        scores, covariance = inputs.scores, inputs.covariance
        form, repaired = reduced_form(scores, covariance, True, inputs.df_absorbed)
        reference = covariance.reference(scores.instruments, None, denominator_df(inputs, choice))
        source = FixedSigma(form, reference.df, reference.scale, reference.wishart)
        warning = inputs.size.imposed_warning() if choice is None else choice.size_warning
        return Built(drop_degenerate(source, inputs), warning, repaired=repaired)
