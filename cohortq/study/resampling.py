"""The cluster bootstrap. People or their clusters are resampled, never rows, and a resample is a vector of counts."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from cohortq.analysis.contract import Estimates, Estimator
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.design import fixed_for_each_person
from cohortq.data.strata import crossed, ranks
from cohortq.errors import EstimationError, InputError
from cohortq.results.intervals import bootstrap_interval
from cohortq.results.vocabulary import diagnostic_keys, quantity
from cohortq.spec.schema import Bootstrap

_LEAST_EVENTS = 10  # fewer may all be in one stratum by chance


class Resampler:
    """It draws units: people, or the clusters that they are in."""

    def __init__(self, cohorts: Sequence[Cohort], strata: list[str]) -> None:
        """Imputed copies share their draws, which are from those who are at risk in any copy."""
        cluster = cohorts[0].layout.cluster
        for name in strata:
            cohorts[0].scope.labels(name)
        entrants = np.hstack([_entrants(cohort, [*strata, *filter(None, [cluster])]) for cohort in cohorts])
        people, *columns = entrants[:, np.unique(entrants[0], return_index=True)[1]]
        self._everybody = cohorts[0].people
        self._people = people.astype(np.int64)
        self._unit = ranks(columns.pop()) if cluster else np.arange(len(people))
        self._stratum = reduce(crossed, map(ranks, columns), np.zeros(len(people), np.int64))
        stratum = np.zeros(self._unit.max() + 1, np.int64)
        stratum[self._unit] = self._stratum
        if (stratum[self._unit] != self._stratum).any():
            raise InputError(
                f"whole clusters are resampled, and a '{cluster}' has people of two strata. Remove these."
            )
        self._units_in_order = order = stratum.argsort(kind="stable")
        sizes = np.bincount(stratum)
        if cluster and (sizes == 1).any():
            raise InputError(
                f"a stratum has only one '{cluster}', which every resample would keep. Merge strata."
            )
        # Each place in a stratum is filled by a draw from that stratum.
        self._size = sizes[stratum[order]]
        self._offset = (sizes.cumsum() - sizes)[stratum[order]]

    def doubts(self, cohort: Cohort, events: Iterable[str]) -> Iterator[Note]:
        rows = cohort.at_risk
        last_rows = rows[np.append(np.diff(cohort.person[rows]) != 0, True)]
        stratum = self._stratum[np.searchsorted(self._people, cohort.person[last_rows])]
        for name in dict.fromkeys(events):
            happened = cohort[name][last_rows] == 1
            mixed = np.intersect1d(stratum[happened], stratum[~happened])
            if min(happened.sum(), (~happened).sum()) >= _LEAST_EVENTS and not len(mixed):
                yield warning(
                    f"bootstrap.strata: every resample has the same number of people with '{name}', so the intervals "
                    "of risks are too narrow. Stratify only by what the study's design fixed."
                )

    def counts(self, random: np.random.Generator) -> Floats:
        """How many times each person is drawn."""
        units = len(self._size)
        drawn = self._offset + (random.random(units) * self._size).astype(np.int64)
        counts = np.zeros(self._everybody)
        counts[self._people] = np.bincount(self._units_in_order[drawn], minlength=units)[self._unit]
        return counts


def _entrants(cohort: Cohort, columns: Sequence[str]) -> Floats:
    """(1 + columns, people at risk): each one's number, and their values."""
    rows = cohort.at_risk
    table = np.array(
        [cohort.person[rows], *(fixed_for_each_person(cohort, name, rows) for name in columns)], float
    )
    return table[:, np.diff(table[0], prepend=-1) != 0]


def bootstrapped(
    full_data: Estimates, estimator: Estimator, resampler: Resampler, bootstrap: Bootstrap, stream: Stream
) -> tuple[Estimates, bool]:
    """One simulated data set's estimates with the bootstrap's errors and intervals, and whether no resample failed."""
    place = {key: k for k, key in enumerate(full_data.keys)}
    draws = np.full((bootstrap.replicates, len(place)), np.nan)
    for k, row in enumerate(draws):
        counts = resampler.counts(
            stream._replace(name=f"resample {k}").generator()
        )  # the same for all analyses
        with suppress(EstimationError):
            drawn = estimator.resample(counts, stream._replace(name=f"resample {k} of {stream.name}"))
            row[[place[key] for key in drawn.keys]] = drawn.estimate
    errors = np.full((3, len(place)), np.nan)
    complete = True
    diagnostics = diagnostic_keys(full_data.keys)
    for key, k in place.items():
        if key not in diagnostics and np.isfinite(full_data.estimate[k]):
            kind = quantity(key.quantity)
            values = draws[~np.isnan(draws[:, k]), k]
            complete &= len(values) == len(draws)
            if len(values) > 1:
                errors[:, k] = list(
                    bootstrap_interval(float(full_data.estimate[k]), values, kind, bootstrap).values()
                )
    return Estimates(
        full_data.keys, full_data.estimate, errors[0], full_data.failure, (errors[1], errors[2])
    ), complete
