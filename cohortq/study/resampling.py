"""The cluster bootstrap. People are resampled, never rows, and a resample is a vector of counts."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from cohortq.analysis.contract import Estimates, Estimator
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, warning
from cohortq.data.cohort import Cohort
from cohortq.data.strata import stratify
from cohortq.errors import EstimationError
from cohortq.results.intervals import bootstrap_interval
from cohortq.results.vocabulary import quantity
from cohortq.spec.schema import Bootstrap

_LEAST_EVENTS = 10  # fewer may all be in one stratum by chance


class Resampler:
    def __init__(self, cohort: Cohort, strata: list[str]) -> None:
        for name in strata:
            cohort.scope.labels(name)
        rows = cohort.at_risk
        person = cohort.person[rows]
        stratum = stratify(cohort, strata, rows)
        same = np.diff(person, prepend=-1) == 0
        moved = rows[same & (np.diff(stratum, prepend=0) != 0)]
        cohort.refuse(
            moved, "a person's stratum changes", "Use columns that are fixed, such as first(x) derived."
        )
        person = person[~same]
        stratum = stratum[~same]
        order = stratum.argsort(kind="stable")
        sizes = np.bincount(stratum)
        self._stratum = stratum
        self._everybody = cohort.people
        self._people = person[order]
        # Each place in a stratum is filled by a draw from that stratum.
        self._size = sizes[stratum[order]]
        self._offset = (sizes.cumsum() - sizes)[stratum[order]]

    def doubts(self, cohort: Cohort, events: Iterable[str]) -> Iterator[Note]:
        rows = cohort.at_risk
        last_rows = rows[np.append(np.diff(cohort.person[rows]) != 0, True)]
        for name in dict.fromkeys(events):
            happened = cohort[name][last_rows] == 1
            mixed = np.intersect1d(self._stratum[happened], self._stratum[~happened])
            if min(happened.sum(), (~happened).sum()) >= _LEAST_EVENTS and not len(mixed):
                yield warning(
                    f"bootstrap.strata: every resample has the same number of people with '{name}', so the intervals "
                    "of risks are too narrow. Stratify only by what the study's design fixed."
                )

    def counts(self, random: np.random.Generator) -> Floats:
        drawn = self._offset + (random.random(len(self._people)) * self._size).astype(np.int64)
        return np.bincount(self._people[drawn], minlength=self._everybody).astype(float)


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
    for key, k in place.items():
        if not (kind := quantity(key.quantity)).diagnostic and np.isfinite(full_data.estimate[k]):
            values = draws[~np.isnan(draws[:, k]), k]
            complete &= len(values) == len(draws)
            if len(values) > 1:
                errors[:, k] = list(
                    bootstrap_interval(float(full_data.estimate[k]), values, kind, bootstrap).values()
                )
    return Estimates(
        full_data.keys, full_data.estimate, errors[0], full_data.failure, (errors[1], errors[2])
    ), complete
