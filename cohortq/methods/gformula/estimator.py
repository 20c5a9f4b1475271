"""The g-formula on one data set."""

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property

import numpy as np

from cohortq.analysis.contract import Estimates, Estimator, Explanation
from cohortq.analysis.strategies.support import changes_nobody
from cohortq.analysis.streams import Stream
from cohortq.analysis.subgroups import compared_levels
from cohortq.analysis.times import reported_periods
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.engine.program import Program
from cohortq.engine.strategies import NATURAL
from cohortq.errors import EstimationError, InputError, counted
from cohortq.kernels.machine import PseudoPeople
from cohortq.kernels.matrix import constant_within, group_starts
from cohortq.language.evaluate import evaluate
from cohortq.language.tree import Expression
from cohortq.methods.gformula.first_period import misfit_on_first_rows
from cohortq.methods.gformula.fitting import FittedEquation
from cohortq.methods.gformula.loop import Detail
from cohortq.methods.gformula.measures import Measure, as_observed
from cohortq.methods.gformula.method import GFormula, Rows
from cohortq.methods.gformula.observed import ObservedCourse, Tallies
from cohortq.methods.gformula.population import Population, inputs_of
from cohortq.methods.gformula.reporting import Group, Report
from cohortq.methods.gformula.subsamples import PARTS, Subsamples
from cohortq.results.vocabulary import ColumnLists, Key

_STEPS_TO_SHARE = 4e7  # simulated person-periods, above which workers share the point estimate
_UNDETERMINED = 0.01  # the share of person-time that may rest on coefficients that the data do not determine

Parameters = dict[str, list[tuple[int, Ints, Floats]]]


class GFormulaEstimator(Estimator):
    def __init__(self, method: GFormula, cohort: Cohort) -> None:
        self.method = method
        self._cohort = cohort
        rows = method.rows(cohort)
        followed = rows.sample.followed
        self._notes = [*method.notes, *rows.notes]
        self._person = cohort.take(cohort.person, followed)
        self._weighting = Weighting(method.sampler, cohort)
        self._require_fixed(followed)
        time = cohort.take(cohort.entries, followed)
        self.origin = time.min()
        period = (time - self.origin).astype(np.int64)
        self.periods = int(period.max()) + 1
        self._inputs: dict[Program, Floats] = {}
        self._points: dict[Stream, tuple[Estimates, list[Note]]] = {}

        self.population = self._entrants(rows, period)
        self.fitted = [
            FittedEquation(form, cohort, rows.fitted[form.place], self.population.cell_rows, method.context)
            for equation in (*method.variables, *method.causes, *method.measures)
            if equation.kind is not None
            for form in equation.forms
        ]
        cell = self.population.cell_of_each_person()
        self._counted = np.zeros(cohort.people)  # each person's weight in the observed course
        self._counted[cohort.person[self.population.rows]] = cohort.sampling_weights(self.population.rows)
        self._observed = self._observed_course(rows, np.maximum(cell[self._person], 0), period)
        self._reported = reported_periods(method.options.times, self.origin, self.periods)
        self._report = self._new_report(cell[self._person], period)
        self._samples = method.options.samples if method.loop.is_random else 1
        self.work, self.parts = self._cost()

    def _entrants(self, rows: Rows, period: Ints) -> Population:
        followed = rows.sample.followed
        entering = np.flatnonzero(rows.first)
        entering = entering[self._complete(followed[entering])]
        columns = list(self.method.cell_columns)
        return Population(
            self._cohort, followed[entering], period[entering], columns, self.method.options.allocate
        )

    def _observed_course(self, rows: Rows, cell: Ints, period: Ints) -> ObservedCourse:
        """`cell` and `period` are those of each row followed."""
        followed = rows.sample.followed
        exposed = {equation.name: rows.exposed[equation.name] for equation in self.method.causes}
        shape = (self.population.cells, self.periods)
        owner = np.arange(len(followed)) if self.method.options.weights else self._person
        return ObservedCourse(self._cohort, followed, owner, cell * self.periods + period, shape, exposed)

    def _new_report(self, cell: Ints, period: Ints) -> Report:
        method = self.method
        cells_by_term = {"": np.arange(self.population.cells)}
        compared = []
        for column in method.subgroups:
            levels = self.population.subgroups(column)
            cells_by_term |= levels
            compared += (
                compared_levels(self._cohort, column, list(levels)) if method.options.subgroups else []
            )
        groups = [
            self._group(term, cells, period[np.isin(cell, cells)]) for term, cells in cells_by_term.items()
        ]
        causes = [equation.name for equation in method.causes]
        first_end = self.origin + 1
        measures = [
            Measure(e.name, int((e.at or 0) - first_end), e.kind == "binary") for e in method.measures
        ]
        return Report(
            list(method.strategies), method.options.reference, causes, groups, first_end, measures, compared
        )

    def _cost(self) -> tuple[float, int]:
        """The work of a resample, and the number of parts in which workers share the point estimate."""
        strategies = len(self.method.strategies)
        entry = self.population.entry
        steps = max(self._samples, len(entry)) * (self.periods - entry.mean())
        work = sum(fitted.work for fitted in self.fitted) + 12.0 * steps * strategies
        is_shared = self.method.loop.is_random and steps * strategies > _STEPS_TO_SHARE
        return work, PARTS if is_shared else 0

    def _group(self, term: str, cells: Ints, periods: Ints) -> Group:
        reported = self._reported[self._reported >= periods.min()]
        return Group(term, cells, reported, reported[reported <= periods.max()])

    def _require_fixed(self, followed: Ints) -> None:
        starts = group_starts(self._person)
        method = self.method
        for name in [*method.cell_columns, *sorted(method.carried)]:
            if constant_within(self._cohort.take(self._cohort[name], followed), starts):
                continue
            if name in method.cell_columns:
                raise InputError(
                    f"{method.cell_columns[name]}: '{name}' changes within a person. Name a fixed column."
                )
            raise InputError(
                f"'{name}' changes within a person, but nothing supplies it in the simulation. Add it to `variables`, "
                f"derive it from the time, or use first({name})."
            )

    def _complete(self, rows: Ints) -> np.ndarray:
        """With complete cases, a person whose start is not known has no pseudo-people."""
        if not self.method.options.complete_cases:
            return np.ones(len(rows), dtype=bool)
        known = np.asarray(
            ~np.isnan(inputs_of(self.method.program((), "risks", False), self._cohort, rows)).any(axis=0)
        )
        if not known.any():
            raise EstimationError("nobody has all the values that the simulation starts from.")
        if not known.all():
            self._notes.append(
                warning(
                    f"complete cases: {counted((~known).sum(), 'person')} lack a value at entry: left out."
                )
            )
        return known

    def _fit(self, counts: Floats | None) -> Parameters:
        return {fitted.equation.place: fitted.parameters(counts) for fitted in self.fitted}

    def _ready(self, fits: Parameters, detail: Detail) -> tuple[Program, Floats, Floats]:
        """A resample changes the parameters, never the program."""
        aliased = any(fitted.aliased(fits[fitted.equation.place]) for fitted in self.fitted)
        program = self.method.program(tuple(self.chosen.items()), detail, aliased, self._never_true)
        return program, *self.load(program, fits)

    @cached_property
    def _never_true(self) -> frozenset[Expression]:
        """Conditions that the loop need not look for in each period, since they hold for no entrant."""
        rows = self.population.rows
        entrants = Cohort(
            self.method.layout, np.arange(len(rows)), lambda name: self._cohort[name][rows], str
        )
        return frozenset(
            tree for tree in self.method.unknown_fixed_levels if not evaluate(tree, entrants).any()
        )

    @property
    def chosen(self) -> dict[str, int]:
        return {fitted.equation.name: fitted.chosen for fitted in self.fitted if fitted.criteria}

    def load(self, program: Program, fits: Parameters) -> tuple[Floats, Floats]:
        """A program's parameters and inputs."""
        parameters = program.parameters(self.population.cells)
        for place, of_model in fits.items():
            for part, cells, values in of_model:
                parameters[cells, program.places[place, part]] = values
        if program not in self._inputs:
            self._inputs[program] = inputs_of(program, self._cohort, self.population.rows)
        return parameters, self._inputs[program]

    def _simulate(
        self, fits: Parameters, detail: Detail, pseudo_people: PseudoPeople, periods: int, key: int
    ) -> Tallies:
        """Tallies for each cell and period, with the sampling weights: 1 over the number of copies."""
        program, parameters, inputs = self._ready(fits, detail)
        copies = np.maximum(np.diff(pseudo_people.copies), 1)
        return {
            name: sums / copies
            for name, sums in program.run(parameters, inputs, pseudo_people, periods, key).tallies.items()
        }

    @cached_property
    def _subsamples(self) -> Subsamples:
        return Subsamples(self.population.pseudo_people(None, self._samples))

    def part(self, number: int, stream: Stream) -> Floats:
        pseudo_people = self._subsamples.people_of_parts[number]
        return np.array(
            [*self._simulate(self.full, "course", pseudo_people, self.periods, stream.key()).values()]
        )

    def take_parts(self, parts: list[Floats], stream: Stream) -> None:
        self._points = {stream: self._full_data(stream, parts)}

    @cached_property
    def full(self) -> Parameters:
        return self._fit(None)

    @cached_property
    def _observed_tallies(self) -> Tallies:
        method = self.method
        measured = {equation.name: as_observed(equation, method.events) for equation in method.measures}
        return self._observed.tallies(self._weight(None), {**method.loop.described, **measured})

    def read_rows_ahead(self) -> None:
        self._ready(self.full, "course")
        if self.method.options.keep:
            self._ready(self.full, "rows")
        _ = self._observed_tallies, self._explained_models
        if self.method.context.resampled:
            self._ready(self.full, "risks")
            self._weight(np.ones(self._cohort.people))
            for fitted in self.fitted:
                fitted.keep_sums()

    def estimate(self, stream: Stream) -> Estimates:
        return self._point(stream)[0]

    def _point(self, stream: Stream) -> tuple[Estimates, list[Note]]:
        if stream not in self._points:
            self._points = {stream: self._full_data(stream)}
        return self._points[stream]

    def _full_data(self, stream: Stream, parts: list[Floats] | None = None) -> tuple[Estimates, list[Note]]:
        method = self.method
        report = self._report
        repeats: list[dict[Hashable, Floats]] = []
        simulated: Tallies
        if stream.replicate == 0 and method.loop.is_random:  # in a simulation study nobody reads the error
            names = self._ready(self.full, "course")[0].tallies
            by_part = np.reshape(
                parts or [self.part(k, stream) for k in range(PARTS)], (PARTS, len(names), -1, self.periods)
            )
            simulated, *repeats = (
                dict(zip(names, sums, strict=True)) for sums in self._subsamples.joined(by_part)
            )
        else:
            pseudo_people = self.population.pseudo_people(None, self._samples)
            simulated = self._simulate(self.full, "course", pseudo_people, self.periods, stream.key())
        observed = self._observed_tallies
        estimates = self._estimates(simulated, observed)
        with np.errstate(invalid="ignore", divide="ignore"):
            course = report.course(simulated, observed, list(method.loop.described), self.population.sizes())
        findings = report.partings(simulated, observed, course, risks=not method.options.eliminate)
        findings += [
            warning(
                f"under '{name}', {share:.2%} of the person-time has a level or a combination that the data lack."
            )
            for name, share in self._undetermined(simulated).items()
            if share > 1e-6
        ]
        findings += self._doubts_of_strategies(simulated, course)
        criteria = {key: value for fitted in self.fitted for key, value in fitted.labelled_criteria().items()}
        errors = report.monte_carlo_errors(repeats)
        if not method.context.resampled:  # or else the summary compares them with the bootstrap's
            findings += report.noisy_estimates(errors, observed)
        return self._weighting.with_diagnostics(
            estimates.adding({**errors, **course, **criteria}), stream
        ), findings

    def _doubts_of_strategies(self, simulated: Tallies, course: Mapping[Key, float]) -> Iterator[Note]:
        for name, rules in self.method.strategies.items():
            if course.get(Key("intervened", name)) == 0:
                yield changes_nobody(name)
            for variable in rules:
                unsupported = simulated.get((name, "unsupported", variable), np.zeros(1)).sum()
                if unsupported > 0:
                    share = unsupported / simulated[name, "at risk"].sum()
                    yield self.method.loop.supports[variable].warning(name, variable, share)

    def _misfits_on_first_rows(self) -> Iterator[Note]:
        rows = self.method.rows(self._cohort).fitted
        for fitted in self.fitted:
            equation = fitted.equation
            if equation.name in self.method.first_period.unasked:
                yield from misfit_on_first_rows(equation, fitted.chosen, self._cohort, rows[equation.place])

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        pseudo_people = self.population.pseudo_people(counts, self._samples)
        if not len(pseudo_people.person):
            raise EstimationError("nobody in this analysis was drawn.")
        simulated = self._simulate(self._fit(counts), "risks", pseudo_people, self.periods, stream.key())
        return self._estimates(simulated, self._observed.tallies(self._weight(counts), {}))

    def _weight(self, counts: Floats | None) -> Floats:
        """In the observed course: each person's, or with `weights` each row's."""
        count = self._counted if counts is None else self._counted * counts
        return count[self._person] * self._weighting.along(counts) if self.method.options.weights else count

    def _undetermined(self, simulated: Tallies) -> dict[str, float]:
        return {
            name: float(simulated[name, "undetermined"].sum() / simulated[name, "at risk"].sum())
            for name in self.method.strategies
            if (name, "undetermined") in simulated and simulated[name, "at risk"].any()
        }

    def _estimates(self, simulated: Tallies, observed: Tallies) -> Estimates:
        """A strategy that the models cannot answer for fails alone."""
        simulated, reasons, undetermined = dict(simulated), [], self._undetermined(simulated)
        if not simulated[NATURAL, "at risk"].any():
            raise EstimationError("`while` holds for nobody at entry.")
        for name in self.method.strategies:
            events = [(name, "events", cause) for cause in self._report.causes]
            events += [(name, "measured", measure.name) for measure in self._report.measures]
            if any(np.isnan(simulated[key]).any() for key in events):
                reasons.append(
                    f"under '{name}' a model meets a missing or infinite value. Look for log(0), a value missing at "
                    "entry, or a cohort that has no rows to fit one of its models on."
                )
            elif undetermined.get(name, 0) > _UNDETERMINED:
                reasons.append(
                    f"the risk under '{name}' needs a term that the data do not determine, such as a level or a "
                    "combination that nobody has. Simplify the models, or change the strategy."
                )
            else:
                continue
            simulated |= {key: np.full_like(simulated[key], np.nan) for key in events}
        return Estimates(*self._report.estimates(simulated, observed), failure=" ".join(reasons) or None)

    @cached_property
    def _explained_models(self) -> Explanation:
        models = [fitted.explain() for fitted in self.fitted]
        return Explanation(
            [*self._misfits_on_first_rows(), *(note for model in models for note in model.notes)],
            [row for model in models for row in model.coefficients],
        )

    def explain(self, stream: Stream) -> Explanation:
        weights = self._weighting.explain()
        models = self._explained_models
        notes = [*self._point(stream)[1], *weights.notes, *self._notes, *models.notes]
        table = [*models.coefficients, *weights.coefficients]
        return Explanation(notes, table, self._kept_rows(stream))

    def _kept_rows(self, stream: Stream) -> ColumnLists | None:
        """The person-periods of a few pseudo-people: the same people, and random numbers, under each strategy."""
        method = self.method
        scope = self._cohort.scope
        if not method.options.keep:
            return None
        random = stream._replace(name=f"{stream.name} kept")
        pseudo_people = self.population.sample(method.options.keep, random.generator())
        program, parameters, inputs = self._ready(self.full, "rows")
        records = program.run(parameters, inputs, pseudo_people, self.periods, random.key()).records
        table: ColumnLists = {}
        for strategy in method.strategies:
            person, period = np.nonzero(records[strategy, "survival"].T > 0)
            of_strategy = {
                "strategy": [strategy] * len(person),
                "person": (person + 1).tolist(),
                "period": (period + self.origin).tolist(),
            }
            of_strategy["survival"] = records[strategy, "survival"][period, person].tolist()
            for name in (equation.name for equation in method.variables):
                values = records[strategy, "variable", name][period, person].tolist()
                text = scope.columns[name]
                label = f"variable({name})" if name in (*of_strategy, "analysis") else name
                of_strategy[label] = [scope.label(name, v) if text and v == v else v for v in values]
            for name in self._report.causes:
                of_strategy[f"hazard({name})"] = records[strategy, "hazard", name][period, person].tolist()
            for measure in self._report.measures:
                means = records[strategy, "mean", measure.name][period, person]
                of_strategy[f"mean({measure.name})"] = np.where(
                    period == measure.period, means, np.nan
                ).tolist()
            for column, cells in of_strategy.items():
                table.setdefault(column, []).extend(cells)
        return table
