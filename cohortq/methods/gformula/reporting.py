"""Step 5 of the g-formula: from the tallies of the loop and of the data to the rows of the result table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cohortq.analysis.contrasts import contrasts, risk_curves, share
from cohortq.analysis.curve_rows import CurveRows, ReportedCurve, at_periods
from cohortq.analysis.subgroups import between_curves
from cohortq.analysis.times import thin_start
from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, warning
from cohortq.engine.strategies import NATURAL
from cohortq.errors import shown
from cohortq.methods.gformula.measures import Measure
from cohortq.methods.gformula.observed import Tallies, observed_risks, rough_error
from cohortq.results.summary_notes import NOTICEABLE_NOISE, too_few_samples
from cohortq.results.vocabulary import Key


@dataclass
class Group:
    """Everybody, or one cohort."""

    term: str
    cells: Ints
    reported: Ints  # periods, from its first entry on
    observed: Ints  # those of them up to its last row

    def of(self, tallies: Tallies) -> Tallies:
        return {key: values[self.cells].sum(axis=0) for key, values in tallies.items()}


@dataclass
class Report:
    strategies: Sequence[str]
    reference: str
    causes: Sequence[str]
    groups: Sequence[Group]
    origin: float  # the end of period 0
    measures: Sequence[Measure]
    compared: Sequence[tuple[str, str]]  # subgroups, each with its reference

    @cached_property
    def _rows(self) -> CurveRows:
        return CurveRows(self.origin)

    def risks(self, tallies: Tallies, strategy: str) -> dict[str, Floats]:
        events = np.array([tallies[strategy, "events", cause] for cause in self.causes])
        return risk_curves(self.causes, events, tallies[strategy, "at risk"])

    def simulated_curves(self, simulated: Tallies) -> list[ReportedCurve]:
        curves = [curve for group in self.groups for curve in self._of_group(group, group.of(simulated))]
        return [*curves, *between_curves(curves, self.compared)]

    def _of_group(self, group: Group, tallies: Tallies) -> Iterator[ReportedCurve]:
        if self.causes:
            curves = contrasts({name: self.risks(tallies, name) for name in self.strategies}, self.reference)
            yield from at_periods(curves, group.reported, group.term)
        for measure in self.measures:
            means = measure.means(tallies, self.strategies, self.reference)
            yield from at_periods(means, np.array([measure.period]), group.term)

    def observed_curves(self, observed: Tallies) -> Iterator[ReportedCurve]:
        for group in self.groups if self.causes else ():
            tallies = group.of(observed)
            nobody = 1.0 if tallies["at risk", self.causes[0]].any() else np.nan
            risks = observed_risks(self.causes, tallies)
            curves = {Key("observed_risk", NATURAL, cause): nobody * risk for cause, risk in risks.items()}
            yield from at_periods(curves, group.observed, group.term)

    def estimates(self, simulated: Tallies, observed: Tallies) -> tuple[tuple[Key, ...], Floats]:
        return self._rows.laid_out([*self.simulated_curves(simulated), *self.observed_curves(observed)])

    def monte_carlo_errors(self, repeats: Sequence[Tallies]) -> dict[Key, float]:
        errors_by_key: dict[Key, float] = {}
        for same in zip(*map(self.simulated_curves, repeats), strict=True):
            key, periods, _ = same[0]
            if key.quantity in ("risk", "risk_difference", "mean", "mean_difference"):
                errors = np.std([values for _, _, values in same], axis=0, ddof=1).tolist()
                errors_by_key |= zip(
                    self._rows.over_time(key._replace(quantity=f"{key.quantity}_mc_error"), periods),
                    errors,
                    strict=True,
                )
        return errors_by_key

    def noisy_estimates(self, errors: Mapping[Key, float], observed: Tallies) -> Iterator[Note]:
        """Without a bootstrap, the standard error of the data's own risk is the measure of the simulation's noise."""
        everybody = self.groups[0]
        data = everybody.of(observed)
        risks = observed_risks(self.causes, data) if self.causes else {}
        measures = {measure.name: measure for measure in self.measures}
        last = everybody.reported[-1]
        shares = {}
        for key, error in errors.items():
            if key.time == last + self.origin and not key.term and key.outcome in self.causes:
                se = rough_error(risks[key.outcome], data["events", key.outcome])[last]
                shares[key._replace(quantity=key.quantity.removesuffix("_mc_error"))] = (
                    error / se if se else 0.0
                )
            elif not key.term and key.outcome in measures:
                _, sd, people = measures[key.outcome].observed(data)
                shares[key._replace(quantity=key.quantity.removesuffix("_mc_error"))] = (
                    error * people**0.5 / sd if sd else 0.0
                )
        if shares and (worst := max(shares.values())) > NOTICEABLE_NOISE:
            key = max(shares, key=shares.__getitem__)
            what = "mean" if key.outcome in measures else "risk"
            yield too_few_samples(key, worst, f"the observed {what}'s standard error")

    def course(
        self, simulated: Tallies, observed: Tallies, described: Sequence[str], people: Floats
    ) -> dict[Key, float]:
        """The share intervened on, and the natural course beside the data. `people` is each cell's number."""
        means: dict[Key, float] = {}
        for group in self.groups:
            drawn = group.of(simulated)
            seen = group.of(observed)
            term = group.term
            for name in (name for name in self.strategies if (name, "changed") in drawn):
                means[Key("intervened", name, term=term)] = (
                    drawn[name, "first changed"].sum() / people[group.cells].sum()
                )
                means[Key("intervened_time", name, term=term)] = (
                    drawn[name, "changed"].sum() / drawn[name, "at risk"].sum()
                )
            time = drawn[NATURAL, "at risk"]
            for cause in self.causes:
                means[Key("rate", NATURAL, cause, term)] = drawn[NATURAL, "events", cause].sum() / time.sum()
                rate = seen["events", cause].sum() / seen["at risk", self.causes[0]].sum()
                means[Key("observed_rate", NATURAL, cause, term)] = rate
            for measure in self.measures:
                time_measured = measure.period + self.origin
                means[Key("observed_mean", NATURAL, measure.name, term, time_measured)] = measure.observed(
                    seen
                )[0]
            for label in described:
                sources = {
                    "": (time, drawn[NATURAL, "sum", label], drawn[NATURAL, "squares", label]),
                    "observed_": (seen["rows", label], seen["sum", label], seen["squares", label]),
                }
                for prefix, (rows, sums, squares) in sources.items():
                    key = Key(prefix + "mean", NATURAL, label, term)
                    periods = group.reported[rows[group.reported] > 0]
                    means[key] = mean = sums.sum() / rows.sum()
                    means[key._replace(quantity=prefix + "sd")] = np.sqrt(
                        max(squares.sum() / rows.sum() - mean**2, 0)
                    )
                    means |= zip(
                        self._rows.over_time(key, periods), sums[periods] / rows[periods], strict=True
                    )
        return means

    def partings(
        self, simulated: Tallies, observed: Tallies, course: Mapping[Key, float], risks: bool
    ) -> list[Note]:
        """Where the natural course leaves the data by more than chance would explain, and by enough to matter."""
        notes: list[Note] = []
        for group in self.groups:
            within = f" in {group.term}" if group.term else ""
            if self.causes:
                notes += self._partings_of_risks(group.of(simulated), group.of(observed), within, risks)
            for measure in self.measures if risks else ():
                notes += measure.parting(group.of(simulated), group.of(observed), within)
        for key, mean in course.items():
            if key.quantity == "mean" and key.time is None and not key.term:
                seen_mean, sd = (
                    course[key._replace(quantity=name)] for name in ("observed_mean", "observed_sd")
                )
                if abs(mean - seen_mean) > 0.25 * sd + 1e-9 * abs(seen_mean):
                    notes.append(
                        warning(
                            f"the natural course parts from the data: the mean of '{key.outcome}' is {mean:.3g}, "
                            f"against {seen_mean:.3g} observed. Check the models, and `while`."
                        )
                    )
        return notes

    def _partings_of_risks(
        self, simulated: Tallies, seen: Tallies, within: str, risks: bool
    ) -> Iterator[Note]:
        natural = self.risks(simulated, NATURAL)
        data = observed_risks(self.causes, seen)
        at_risk = seen["at risk", self.causes[0]]
        hazard = share(np.sum([seen["events", cause] for cause in self.causes], axis=0), at_risk)
        ends = np.arange(len(at_risk), dtype=float) + self.origin
        yield from thin_start(f"observed_risk{within}", hazard, at_risk, ends)
        for cause in self.causes if risks else ():
            events = seen["events", cause]
            gap = np.nan_to_num(np.abs(natural[cause] - data[cause]))
            judged = (events.cumsum() >= 20) & (seen["at risk", cause] >= 20)
            far = judged & (gap > 3 * rough_error(data[cause], events)) & (gap > 0.1 * data[cause])
            if far.any():
                k = int(np.argmax(gap * far))
                yield warning(
                    f"the natural course parts from the data{within}: the risk of '{cause}' by "
                    f"{shown(k + self.origin)} is {natural[cause][k]:.3g}, against "
                    f"{data[cause][k]:.3g} observed. Check the models, and `while`."
                )
