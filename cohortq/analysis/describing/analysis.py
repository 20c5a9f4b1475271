"""The description of one analysis, from the rows that it follows and the weights that it has fitted."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from cohortq.analysis.describing.baseline import baseline_table
from cohortq.analysis.describing.flow import has_follow_up, left_out, numbers_at_risk, size_of
from cohortq.analysis.sample import Sample, Sampler
from cohortq.analysis.weights.weighting import Weighting, fitted_weighting
from cohortq.common.arrays import Floats, Ints
from cohortq.data.cohort import Cohort
from cohortq.results.description import OfAnalysis, Overlap

_BINS = 20


@runtime_checkable
class FollowsRows(Protocol):
    """A method that chooses its rows with a `Sampler` is described in the report."""

    sampler: Sampler


@runtime_checkable
class HasOwnRiskSets(Protocol):
    """An estimator each of whose curves rests on some of the rows."""

    def rows_of_curves(self) -> dict[str, Ints]: ...


class Roles(NamedTuple):
    """What an analysis's spec makes of the columns."""

    exposure: str | None
    covariates: Sequence[str]
    categories: Sequence[str]


def describe_analysis(sampler: Sampler, estimator: object, roles: Roles) -> OfAnalysis:
    """It fits nothing. A method that has its own way with weights is described without them."""
    cohort = sampler.cohort
    sample = sampler.sample(cohort)
    weighting = fitted_weighting(sampler, cohort)
    remaining = [*sample.remaining, ("censored", sample.followed[sample.staying]), ("outcome", sample.rows)]
    rows = sample.rows
    curves = {"": rows}
    if isinstance(estimator, HasOwnRiskSets):
        curves = estimator.rows_of_curves()
        rows = np.unique(np.concatenate(list(curves.values())))
        remaining.append(("no curve", rows))
    outcomes = sampler.outcomes
    measured = outcomes.measured
    is_binary = measured is not None and np.isin(cohort[measured][rows], (0, 1)).all()
    is_first = np.diff(cohort.person[sample.rows], prepend=-1) != 0
    weight = _weights(sampler, sample, weighting)
    return OfAnalysis(
        left_out=left_out(cohort, cohort.at_risk, remaining),
        size=size_of(cohort, rows, [str(measured)] if is_binary else outcomes.events),
        baseline=baseline_table(
            cohort, sample.rows[is_first], *roles, None if weight is None else weight[is_first]
        ),
        overlap=None if weighting is None else _overlap(sampler, cohort, weighting),
        at_risk=numbers_at_risk(cohort, sample.rows, curves, outcomes.events)
        if has_follow_up(cohort)
        else None,
    )


def _weights(sampler: Sampler, sample: Sample, weighting: Weighting | None) -> Floats | None:
    """None where weighting is not meant to change how the groups compare."""
    sampling = sampler.cohort.sampling_weights_if_any(sample.rows)
    if weighting is None or not (sampler.given or any(not entry.censoring for entry in sampler.entries)):
        return sampling
    return weighting.full[0] if sampling is None else weighting.full[0] * sampling


def _overlap(sampler: Sampler, cohort: Cohort, weighting: Weighting) -> Overlap | None:
    """Of the first exposure that has two levels, on the rows that its model is fitted on."""
    sample = weighting.sample
    for k, entry in enumerate(sampler.entries):
        if not entry.censoring and len(entry.levels) == 2:
            positions = sample.fitted(k)
            observed = cohort[entry.column][sample.followed[positions]]
            chance = weighting.distribution(entry).chance_of(float(entry.levels[1]))[positions]
            rows = {
                cohort.scope.label(entry.column, level): np.histogram(
                    chance[observed == level], _BINS, (0, 1)
                )[0]
                for level in entry.levels.tolist()
            }
            return Overlap(
                exposure=entry.column, rows={label: counts.tolist() for label, counts in rows.items()}
            )
    return None
