"""Weighted Kaplan-Meier curves on one data set."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from cohortq.analysis.contract import Estimates, Estimator, Explanation
from cohortq.analysis.curve_errors import CurveTable
from cohortq.analysis.curves import Curve
from cohortq.analysis.sample import Sampler
from cohortq.analysis.streams import Stream
from cohortq.analysis.times import thin_start
from cohortq.analysis.weights.weighting import Weighting
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.data.strata import crossed
from cohortq.errors import shown
from cohortq.kernels.curves import influence_products
from cohortq.language.tree import Expression
from cohortq.methods.weighted_km.followers import Followers, Strategy
from cohortq.methods.weighted_km.options import KaplanMeierOptions
from cohortq.methods.weighted_km.steps import Steps
from cohortq.results.vocabulary import Key

_FEW = 0.01  # an effective sample under this share of all who are at risk, or under 10, is almost nobody
_ENOUGH = 30  # for an interval to cover as it should


class KaplanMeierEstimator(Estimator):
    def __init__(
        self,
        options: KaplanMeierOptions,
        sampler: Sampler,
        strategies: Sequence[Strategy],
        reference: str,
        level: float,
        cohort: Cohort,
        observed: Expression | None,
    ) -> None:
        self._options = options
        self._strategies = strategies
        self._names = [strategy.name for strategy in strategies]
        self._reference = reference
        self._level = level
        self._weighting = Weighting(sampler, cohort)
        sample = self._weighting.sample
        self._steps = steps = cohort.shared(
            ("steps", sampler.key, options.rmst_from, *(options.times or ())),
            partial(Steps, cohort, sample, options.causes, options.times, options.rmst_from),
        )
        self._count = cohort.count(sample.rows)
        self._sampling = cohort.sampling_weights_if_any(sample.rows)
        self._unit = cohort.units(sample.rows)
        self._followers = [_followers(strategy, sampler, cohort) for strategy in strategies]
        self._rows = [followers.positions for followers in self._followers]
        if observed is not None:
            seen = cohort.holds(observed, sample.rows, "observed")
            self._rows = [rows[seen[rows]] for rows in self._rows]
        self._ends = steps.ends[steps.reported].tolist()
        first_area = int(np.searchsorted(steps.reported, steps.first_in_rmst))
        self._table = CurveTable(self._names, reference, options.causes, self._ends, first_area)
        self.work = 30.0 * len(sample.rows) * (len(strategies) + 2 * len(sampler.entries))

    def rows_of_curves(self) -> dict[str, Ints]:
        rows = self._weighting.sample.rows
        return {name: rows[positions] for name, positions in zip(self._names, self._rows, strict=True)}

    def _weights(self, counts: Floats | None) -> list[Floats]:
        """Of each curve. The natural course keeps the causes of exposure, so it has the censoring weights alone."""
        total, censoring = self._weighting.full if counts is None else self._weighting.compute(counts)
        weights = []
        for strategy, followers in zip(self._strategies, self._followers, strict=True):
            if not strategy.rules:
                weights.append(censoring)
            elif strategy.takes_all_weights:
                weights.append(total)
            else:
                weights.append(self._weighting.under(followers.intervention, counts))
        return weights if self._sampling is None else [weight * self._sampling for weight in weights]

    def _curves(self, weights: list[Floats], count: Floats) -> list[Curve]:
        steps = self._steps
        return [
            Curve(steps.tally(rows, weight, count), steps.start(followers.positions, count), steps.widths)
            for rows, followers, weight in zip(self._rows, self._followers, weights, strict=True)
        ]

    def _from_landmark(self, curves: list[Curve]) -> list[Curve]:
        """The curves of those alive at `rmst_from`, whose areas are the ones reported."""
        step = self._steps.first_in_rmst
        return [curve.from_step(step) for curve in curves] if step else curves

    def _statistics(self, curves: list[Curve]) -> Floats:
        """(curves, reported times, statistics)"""
        return np.array([curve.known_statistics[self._steps.reported] for curve in curves])

    def _joined(self, of_risks: Floats, of_areas: Floats) -> Floats:
        causes = self._steps.causes
        return np.concatenate([of_risks[:, :, :causes], of_areas[:, :, causes:]], axis=2)

    def _values(self, curves: list[Curve], later: list[Curve]) -> Floats:
        values = self._joined(self._statistics(curves), self._statistics(later))
        values[:, :, self._steps.causes] += max(self._steps.begins[0] - self._steps.rmst_from, 0.0)
        return values

    @cached_property
    def _full_weights(self) -> list[Floats]:
        return self._weights(None)

    @cached_property
    def _full(self) -> list[Curve]:
        return self._curves(self._full_weights, self._count)

    def _influence_products(self, curves: list[Curve]) -> tuple[Floats, Floats]:
        """Each statistic's variance, and its covariance with the reference's."""
        steps = self._steps
        jumps, drift = (np.array(part) for part in zip(*(curve.influence() for curve in curves), strict=True))
        person, unit = _in_order_of_units(steps.person, self._unit)
        rows = (
            [of[person[of].argsort(kind="stable")] for of in self._rows]
            if person is not steps.person
            else self._rows
        )
        weights = np.concatenate([weight[of] for weight, of in zip(self._full_weights, rows, strict=True)])
        bounds = np.append(0, np.cumsum([len(of) for of in rows]))
        return influence_products(
            np.concatenate(rows), bounds, weights, person, unit, steps.first, steps.last, steps.cause, self._count,
            jumps, drift, np.nan_to_num(self._statistics(curves)), curves[0].elapsed[steps.reported],
            steps.reported, self._names.index(self._reference),
        )  # fmt: skip

    def estimate(self, stream: Stream) -> Estimates:
        curves = self._full
        later = self._from_landmark(curves)
        variances, covariances = self._influence_products(curves)
        if later is not curves:
            of_areas = self._influence_products(later)
            variances = self._joined(variances, of_areas[0])
            covariances = self._joined(covariances, of_areas[1])
        estimates = self._table.with_errors(self._values(curves, later), variances, covariances, self._level)
        sizes = {
            Key("effective_n", name, time=end): size
            for name, curve in zip(self._names, curves, strict=True)
            for end, size in zip(self._ends, curve.effective_n[self._steps.reported].tolist(), strict=True)
        }
        return self._weighting.with_diagnostics(estimates.adding(sizes), stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        curves = self._curves(self._weights(counts), counts[self._steps.person])
        values = self._values(curves, self._from_landmark(curves))
        return Estimates(self._table.keys, self._table.estimates(values))

    def explain(self, stream: Stream) -> Explanation:
        weighted = np.zeros(len(self._count), dtype=bool)
        for strategy, positions in zip(self._strategies, self._rows, strict=True):
            weighted[positions] |= bool(strategy.rules) and strategy.takes_all_weights
        has_exposures = any(entry.exposure for entry in self._options.weights)
        notes, table, _ = self._weighting.explain(np.flatnonzero(weighted) if has_exposures else None)
        rows = np.arange(len(self._count))
        everybody = self._steps.tally(rows, np.ones(len(rows)), self._count)[:, 0]
        for name, curve in zip(self._names, self._full, strict=True):
            notes += self._gaps(name, curve)
            notes += self._few_people(name, curve, everybody)
        return Explanation([*notes, *self._where_rmst_starts(), *self._steps.notes], table)

    def _gaps(self, name: str, curve: Curve) -> Iterator[Note]:
        steps = self._steps
        if curve.start == len(steps.ends):
            yield warning(f"nobody follows '{name}', so it has no curve.")
        elif curve.gap <= steps.reported[-1]:
            yield warning(
                f"'{name}' has an empty risk set at {shown(steps.ends[curve.gap])}, so "
                "its curve is left empty from there."
            )
        elif curve.start > 0:
            others_have_events = any(other.hazards[:, : curve.start].any() for other in self._full)
            yield (warning if others_have_events else information)(
                f"'{name}' has nobody at risk before {shown(steps.begins[curve.start])}: "
                "its curve is of those alive then."
            )

    def _few_people(self, name: str, curve: Curve, everybody: Floats) -> Iterator[Note]:
        steps = self._steps
        shown_steps = steps.reported[curve.known[steps.reported]]
        if not len(shown_steps):
            return
        hazard = curve.hazards.sum(axis=0) * (np.arange(len(steps.ends)) <= shown_steps[-1])
        yield from thin_start(f"the curve of '{name}'", hazard, curve.sums[:, 0], steps.ends)
        too_few = curve.effective_n < np.maximum(_FEW * everybody, 10 * (everybody >= 100))
        if self._options.strategies and too_few[shown_steps].any():
            step = shown_steps[too_few[shown_steps]][-1]
            yield warning(
                f"'{name}' has almost no followers: at {shown(steps.ends[step])} they count as "
                f"{curve.effective_n[step]:.0f} of {everybody[step]:,.0f} people. "
                "Its curve and its interval cannot be trusted."
            )
        elif (
            self._options.weights
            and (few := curve.effective_n < np.minimum(_ENOUGH, everybody / 5))[shown_steps].any()
        ):
            step = shown_steps[few[shown_steps]][-1]
            yield warning(
                f"at {shown(steps.ends[step])}, the weighted people of '{name}' count as only "
                f"{curve.effective_n[step]:.0f}. With so few, its interval is often too narrow."
            )

    def _where_rmst_starts(self) -> Iterator[Note]:
        steps = self._steps
        earliest = steps.begins[0]
        entries = steps.first[np.diff(steps.person, prepend=-1) != 0]
        if self._options.rmst_from is None and entries.any():
            yield warning(
                f"rmst is the time lived from {shown(earliest)}, the earliest entry, and one more early entrant would "
                "move it. Set its start with `rmst_from`."
            )
        elif steps.rmst_from < earliest:
            yield warning(
                f"rmst starts at {shown(steps.rmst_from)}, but nobody is at risk before {shown(earliest)}. All the "
                "time between counts as lived."
            )
        elif steps.rmst_from != 0:
            yield information(
                f"rmst is the time lived from {shown(steps.rmst_from)}, among those alive then."
            )


def _followers(strategy: Strategy, sampler: Sampler, cohort: Cohort) -> Followers:
    """Analyses that have the same rows and rules share them, unless the rules depend on the weight models."""
    build = partial(Followers, strategy, sampler, cohort)
    if not strategy.takes_all_weights and strategy.rules:
        return build()
    return cohort.shared((sampler.key, "followers", *strategy.tests), build)


def _in_order_of_units(person: Ints, unit: Ints) -> tuple[Ints, Ints]:
    """Each row's person, numbered so that a unit's people are together, and each of those people's unit."""
    if np.array_equal(person, unit):
        return person, np.arange(person[-1] + 1)
    renumbered = crossed(unit, person)
    unit_of_person = np.empty(renumbered.max() + 1, np.int64)
    unit_of_person[renumbered] = unit
    return renumbered, unit_of_person
