"""Inverse probability weighted Kaplan-Meier curves (Xie and Liu 2005), with the Aalen filter.

A person follows a strategy until the first period in which exposure differs from it. The hazard is weighted
events over weighted people at risk, among the followers on rows where the outcome could have been observed.
"""

import json
from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import numpy as np

from cohortq.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.data.collapse import collapsed
from cohortq.data.strata import members, stratify, stratum_name
from cohortq.engine.strategies import NATURAL, Limit, Strategies, compile_strategies
from cohortq.errors import InputError, located, shown, suggest
from cohortq.generators.base import Estimand
from cohortq.intervals import critical_value
from cohortq.kernels.curves import influence_products, keep_following, tally_steps
from cohortq.language.checker import condition
from cohortq.language.tree import Call, Expression, Name, Number
from cohortq.methods.base import Estimates, Estimator, Explanation, Method
from cohortq.methods.sample import FollowUpOptions, Sampler
from cohortq.methods.steps import Steps
from cohortq.methods.times import Times
from cohortq.methods.weighting import Weighting
from cohortq.models.curves import Curve
from cohortq.results import Key
from cohortq.spec.schema import Columns
from cohortq.streams import Stream

_OBSERVED = "`observed`"  # no column can have this name
_FEW = 0.01  # an effective sample under this share of all who are at risk, or under 10, is almost nobody


class KaplanMeierOptions(FollowUpOptions):
    event: str
    competing: Columns = []
    strategies: Strategies = {}
    by: Columns = []
    reference: str | None = None
    observed: str | None = None
    times: Times | None = None


class WeightedKaplanMeier(Method):
    Options = KaplanMeierOptions

    def __init__(self, options: KaplanMeierOptions, cohort: Cohort, terms: Mapping[str, str]) -> None:
        super().__init__(options, cohort, terms)
        self.options, scope, _ = options, cohort.scope, cohort.intervals
        self.causes = list(dict.fromkeys([options.event, *options.competing]))
        if options.by and options.strategies:
            raise InputError("by: give `by` or `strategies`, not both. For a subgroup, use `where`.")
        with located("where"):
            where = condition(options.where, scope)
        with located("observed"):
            self.observed = condition(options.observed, scope)
        with located("by"):
            for name in options.by:
                scope.labels(name)
        rules = compile_strategies(options.strategies, NATURAL, scope, simulated=False)
        # For each curve, the conditions that its followers meet.
        self.curves = {
            name: [
                Call("==", (Name(variable), rule))
                for variable, rule in own.items()
                if not isinstance(rule, Limit)
            ]
            for name, own in rules.items()
        }
        needs: list[Expression] = [
            *(test for own in self.curves.values() for test in own),
            *map(Name, options.by),
        ]
        self.sampler = Sampler(options, self.causes, cohort, terms, where, needs)
        if options.by:
            self.curves = self._groups(cohort)
        self.compared_with = options.reference or next(iter(self.curves))
        if self.compared_with not in self.curves:
            raise InputError(
                f"reference: there is no curve '{self.compared_with}'. {suggest(self.compared_with, self.curves)}"
            )
        if options.strategies and self.compared_with != NATURAL and NATURAL not in options.strategies:
            del self.curves[NATURAL]
        self.estimand = Estimand(tuple(self.causes), self.compared_with, json.dumps(options.strategies))

    def _groups(self, cohort: Cohort) -> dict[str, list[Call]]:
        by, rows = self.options.by, self.sampler.sample(cohort).rows
        with located("by"):
            group = stratify(cohort, by, rows)
            moved = (np.diff(cohort.person[rows], prepend=-1) == 0) & (np.diff(group, prepend=0) != 0)
            cohort.refuse(rows[moved], "a person's group changes", "Derive first(x), or use `strategies`.")
            examples = [rows[own[0]] for own in members(group)]
            if len(examples) > 100:
                raise InputError(f"this makes {len(examples):,} groups. Derive a column with fewer levels.")
        curves = {
            stratum_name(cohort, by, row): [Call("==", (Name(n), Number(cohort[n][row]))) for n in by]
            for row in examples
        }
        return dict(sorted(curves.items())) if cohort.scope.columns[by[0]] is not None else curves

    def doubts(self, cohort: Cohort) -> Iterator[str]:
        """A numerator is harmless only if it is the same for all of a strategy's followers."""
        tests = [test.arguments for own in self.curves.values() for test in own]
        allowed = {
            cohort.layout.time,
            *(variable.name for variable, _ in tests if isinstance(variable, Name)),
        }
        dynamic = not all(isinstance(rule, Number) for _, rule in tests)
        for entry in (entry for entry in self.sampler.entries if "numerator" in entry.formulas):
            read = {name for f in entry.formulas["numerator"].factors for name in cohort.layout.reads(f.tree)}
            if read - allowed - cohort.layout.definitions.keys() or (dynamic and not entry.censoring):
                yield (
                    f"the numerator of {entry.place} differs among a strategy's followers, which "
                    "biases its curve. Remove it."
                )

    def prepare(self, cohort: Cohort) -> "KaplanMeierEstimator":
        """In a simulation's data set that is not resampled, people who are alike need be analysed only once."""
        filters = {} if self.observed is None else {_OBSERVED: self.observed}
        if (
            self.simulated
            and not self.resampled
            and (small := collapsed(cohort, self.sampler.trees, filters))
        ):
            return KaplanMeierEstimator(self, small, Name(_OBSERVED) if filters else None)
        return KaplanMeierEstimator(self, cohort, self.observed)


class KaplanMeierEstimator(Estimator):
    def __init__(self, method: WeightedKaplanMeier, cohort: Cohort, observed: Expression | None) -> None:
        self._method, key = method, method.sampler.key
        self._weighting = Weighting(method.sampler, cohort)
        self._notes, sample = list(method.doubts(cohort)), self._weighting.sample
        self._steps = steps = cohort.shared(
            ("steps", key, *(method.options.times or ())),
            lambda: Steps(cohort, sample, method.causes, method.options.times),
        )
        self._count = cohort.count(sample.rows)
        seen = None if observed is None else cohort.holds(observed, sample.rows, "observed")
        followers = [
            cohort.shared((key, "followers", *tests), partial(self._followers, cohort, tests))
            for tests in method.curves.values()
        ]
        self._followers_of = followers
        self._rows = [own if seen is None else own[seen[own]] for own in followers]
        # The natural course keeps the causes of exposure, so it takes the censoring weights alone.
        self._source = np.array([int(name == NATURAL) for name in method.curves], dtype=np.int64)
        self._ends = steps.ends[steps.reported].tolist()
        self.work = 30.0 * len(sample.rows) * (len(followers) + 2 * len(method.sampler.entries))

    def _followers(self, cohort: Cohort, tests: list[Call]) -> Ints:
        agrees = np.ones(len(self._steps.person), dtype=bool)
        for test in tests:
            agrees &= cohort.holds(
                test, self._weighting.sample.rows, "what a strategy or a group is defined by"
            )
        return np.flatnonzero(keep_following(agrees, self._steps.person))

    def _curves(self, weights: tuple[Floats, Floats], count: Floats) -> list[Curve]:
        steps, curves = self._steps, []
        for rows, followers, source in zip(self._rows, self._followers_of, self._source, strict=True):
            sums = tally_steps(
                rows,
                steps.first,
                steps.last,
                steps.cause,
                weights[source],
                count,
                len(steps.ends),
                len(self._method.causes),
            )
            curves.append(Curve(sums, steps.start(followers, count), steps.widths))
        return curves

    def _values(self, curves: list[Curve]) -> Floats:
        """(curves, reported, statistics)"""
        return np.array(
            [np.where(c.known[:, np.newaxis], c.statistics, np.nan)[self._steps.reported] for c in curves]
        )

    def _laid_out(self, own: Floats, differences: Floats, ratios: Floats) -> Floats:
        others = [k for k, name in enumerate(self._method.curves) if name != self._method.compared_with]
        tables = (
            own[:, :, :-1],
            differences[others, :, :-1],
            ratios[others, :, :-1],
            own[:, :, -1:],
            differences[others, :, -1:],
        )
        return np.concatenate([table.transpose(0, 2, 1).ravel() for table in tables])

    @cached_property
    def _keys(self) -> tuple[Key, ...]:
        method = self._method
        others = [name for name in method.curves if name != method.compared_with]
        tables = [("risk", method.curves), ("risk_difference", others), ("risk_ratio", others)]
        keys = [
            Key(quantity, name, cause)
            for quantity, names in tables
            for name in names
            for cause in method.causes
        ]
        keys += [
            Key(q, name, method.causes[0])
            for q, names in (("rmst", method.curves), ("rmst_difference", others))
            for name in names
        ]
        return tuple(Key(*key[:4], end) for key in keys for end in self._ends)

    def _estimates(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        base = values[list(self._method.curves).index(self._method.compared_with)]
        return values, values - base, values / np.where(base > 0, base, np.nan)

    @cached_property
    def _full(self) -> list[Curve]:
        return self._curves(self._weighting.full, self._count)

    def estimate(self, stream: Stream) -> Estimates:
        steps, curves, reference = (
            self._steps,
            self._full,
            list(self._method.curves).index(self._method.compared_with),
        )
        values, differences, ratios = self._estimates(self._values(curves))
        jumps, drift = (np.array(part) for part in zip(*(curve.influence() for curve in curves), strict=True))
        bounds = np.append(0, np.cumsum([len(rows) for rows in self._rows]))
        weights = (
            np.array(self._weighting.full) if self._source.any() else self._weighting.full[0][np.newaxis]
        )
        squares, products = influence_products(
            np.concatenate(self._rows), bounds, steps.person, steps.first, steps.last, steps.cause, weights,
            self._source,
            jumps, drift, np.nan_to_num(values), steps.reported, reference, self._count,
        )  # fmt: skip
        with np.errstate(all="ignore"):
            of_difference = np.maximum(squares - 2 * products + squares[reference], 0)
            of_ratio = (
                np.maximum(squares - 2 * ratios * products + ratios**2 * squares[reference], 0)
                / values[reference] ** 2
            )
            # A risk's interval is made on the scale log(-log(1 - risk)), so that it stays within 0 and 1.
            power = np.exp(
                critical_value(self._method.level) * np.sqrt(squares) / ((values - 1) * np.log1p(-values))
            )
            limits = [1 - (1 - values) ** exponent for exponent in (1 / power, power)]
        none = np.full(values.shape, np.nan)
        for limit in limits:
            limit[:, :, -1] = np.nan
        found = Estimates(
            self._keys,
            self._laid_out(values, differences, ratios),
            np.sqrt(self._laid_out(squares, of_difference, of_ratio)),
            interval=(self._laid_out(limits[0], none, none), self._laid_out(limits[1], none, none)),
        )
        sizes = {
            Key("effective_n", name, time=end): size
            for name, curve in zip(self._method.curves, curves, strict=True)
            for end, size in zip(self._ends, curve.effective_n[steps.reported].tolist(), strict=True)
        }
        return self._weighting.with_diagnostics(found.adding(sizes), stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        curves = self._curves(self._weighting.compute(counts), counts[self._steps.person])
        return Estimates(
            self._keys,
            self._laid_out(*self._estimates(self._values(curves))),
        )

    def explain(self, stream: Stream) -> Explanation:
        (notes, table, _), steps = self._weighting.explain(), self._steps
        everybody = tally_steps(
            np.arange(len(steps.person)),
            steps.first,
            steps.last,
            steps.cause,
            np.ones(len(steps.person)),
            self._count,
            len(steps.ends),
            len(self._method.causes),
        )[:, 0]
        for name, curve in zip(self._method.curves, self._full, strict=True):
            steps_known = steps.reported[curve.known[steps.reported]]
            few = steps_known[
                (curve.effective_n < np.maximum(_FEW * everybody, 10 * (everybody >= 100)))[steps_known]
            ]
            if curve.start == len(steps.ends):
                notes.append(f"nobody follows '{name}', so it has no curve.")
            elif curve.gap <= steps.reported[-1]:
                notes.append(
                    f"'{name}' has an empty risk set at {shown(steps.ends[curve.gap])}, so "
                    "its curve is left empty from there."
                )
            elif curve.start > 0:
                notes.append(
                    f"'{name}' has nobody at risk before {shown(steps.begins[curve.start])}: "
                    "its curve is of those alive then."
                )
            if len(few) and self._method.options.strategies:
                notes.append(
                    f"'{name}' has almost no followers: at {shown(steps.ends[few[-1]])} they count as "
                    f"{curve.effective_n[few[-1]]:.0f} of {everybody[few[-1]]:,.0f} people. "
                    "Its curve and its interval cannot be trusted."
                )
        return Explanation([*notes, *self._notes, *steps.notes], table)
