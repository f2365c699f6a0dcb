"""Several tests side by side: the plot of their p-values, and the rows of a summary."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Self, cast

from weakiv._engines import registry
from weakiv._errors import SingularCovarianceError, WeakIVError
from weakiv._inference.request import Method, Request
from weakiv._progress import task
from weakiv._report import plots
from weakiv._report.values import Answers, TestRow, Tests
from weakiv._results.arguments import Methods, Null, Options, read_null
from weakiv._results.base import Results
from weakiv._storage.state import State, Stored
from weakiv._types import MethodName, Nuisance, Seed
from weakiv._values.spelling import method_or_methods

if TYPE_CHECKING:
    import matplotlib.axes


class _UnloadedSummary(Stored, tag="Summary"):
    """Holds the tag of ``Summary`` until that class, which needs statsmodels, is first loaded."""

    @classmethod
    def _from_state(cls, state: State) -> Self:
        from weakiv._report.summary import Summary

        return cast(Self, Summary._from_state(state))


class ReportedResults(Results):
    """Results that can compare their tests, and recommend one."""

    @property
    def _starred(self) -> MethodName | None:
        """The test that a summary recommends, if it recommends any."""
        return self._default_method

    def _shown_methods(self) -> list[MethodName]:
        """The tests whose sets a plot or a table shows by default."""
        return [self._default_method]

    @method_or_methods
    def plot(
        self,
        methods: Methods | None = None,
        alpha: float = 0.05,
        ax: matplotlib.axes.Axes | None = None,
        *,
        param: str | None = None,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> matplotlib.axes.Axes:
        """Plot p-value curves, with α and the confidence sets marked.

        Parameters
        ----------
        methods : str, method object, or a list of them, optional
            By default AR and the recommended test.
        alpha, param, draws, rng, nuisance
            As in ``conf_set``.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        options = Options(draws=draws, rng=rng, nuisance=nuisance)
        listed = self._shown_methods() if methods is None else methods
        requests = self._requests(listed, param, options)
        target = self._single(next(iter(requests.values())), "plot")
        with task("Plot"):
            sets = {
                label: self.conf_set(request.method, alpha, param=param, **options)
                for label, request in requests.items()
            }
            betas = plots.plot_points(list(sets.values()), self._plot_range(target))
            low, high = self._range(target)
            betas = betas[(betas > low) & (betas < high)]
            procedures = {label: self._procedure(request) for label, request in requests.items()}
            curves = {
                label: procedure.pvalues(betas[:, None], alpha)
                for label, procedure in procedures.items()
                if procedure.has_pvalue
            }
        return plots.draw_curves(betas, sets, curves, ax)

    def _identity(self, request: Request) -> object:
        """What is equal for two requests exactly when they are the same test in this model."""
        assert not isinstance(request.method, str)
        return registry.identity(request.method, self._setting, request.label)

    def _test_rows(
        self, null: Null, param: str | None, methods: Methods, alpha: float, options: Options
    ) -> list[TestRow]:
        """A row for each distinct test, with its set if it is about the one ``param``."""
        requests = self._requests(methods, param, options)
        best = self._request(self._starred, param, **options) if self._starred else None
        groups: dict[object, list[str]] = {}
        for label, request in requests.items():
            groups.setdefault(self._identity(request), []).append(label)
        rows = []
        for identity, labels in groups.items():
            # The others become AR when they are the same as it, and show its statistic.
            label = next(n for n in ("AR", best and best.label, *labels) if n and n in labels)
            method, same = requests[label].method, tuple(n for n in labels if n != label)
            try:
                test = self.test(null, method, alpha=alpha, **options)
                accepted = self.conf_set(method, alpha, param=param, **options) if param else None
            except WeakIVError as error:
                # A joint test that the model does not have was the user's own choice.
                if requests[label].target is None and not isinstance(
                    error, SingularCovarianceError
                ):
                    raise
                rows.append(TestRow(label, None, reason=str(error), same=same))
            else:
                starred = best is not None and identity == self._identity(best)
                rows.append(
                    TestRow(label, test, accepted, starred=starred, same=same, identity=identity)
                )
        return rows

    def _tests(
        self, beta0: Null, alpha: float, joint: Methods, single: Sequence[Method], options: Options
    ) -> Tests:
        """What a summary shows: ``joint`` tests, and ``single`` ones if there are several."""
        target, values = read_null(beta0, self._names)
        param = target.name if target else None
        null = dict(zip((param,) if param else self._names, values.tolist(), strict=True))
        if len(self._names) == 1:
            rows = self._test_rows(values, self._names[0], joint, alpha, options)
            return Tests(null, alpha, rows, {})
        rows = [] if param else self._test_rows(values, None, joint, alpha, options)
        each = {
            name: self._test_rows({name: value}, name, single, alpha, options)
            for name, value in null.items()
            if single
        }
        return Tests(null, alpha, rows, each)

    def _answers(
        self, tests: Tests, recommended: Method, heterogeneous: Method | None, options: Options
    ) -> Answers:
        """What a summary opens with: the recommended test if it is shown, or else the first."""
        rows, missed = {}, None
        for name, listed in (tests.single or {self._names[0]: tests.joint}).items():
            best = self._request(recommended, name, **options)
            usable = [row for row in listed if row.accepted is not None]
            same = [row for row in usable if row.identity == self._identity(best)]
            if usable:
                rows[name] = (same or usable)[0]
                missed = missed if same else best.label
        second = None
        if heterogeneous and len(self._names) == 1 and self._setting.k > 1 and rows:
            ((name, first),) = rows.items()
            # A test that this sample cannot support is no answer, and nobody asked for it.
            with suppress(WeakIVError):
                (row,) = self._test_rows(tests.null, name, heterogeneous, tests.alpha, options)
                second = row if row.accepted and row.label != first.label else None
        return Answers(rows, second, missed)
