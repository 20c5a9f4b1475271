"""One analysis of several imputed copies, pooled by Rubin's rules."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contract import Estimates, Estimator, Explanation, Method
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats
from cohortq.common.notes import Note, information, warning
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, counted
from cohortq.results.intervals import critical_value
from cohortq.results.vocabulary import Coefficient, Key, diagnostic_keys, quantity

_LEAST_MISSING = 1e-4  # the share of the variance that is due to imputation, as mice bounds it


class Pooled(NamedTuple):
    estimate: Floats
    se: Floats
    freedom: Floats


def rubins_rules(estimates: Floats, errors: Floats, complete_freedom: float) -> Pooled:
    """From (copies, quantities), with the degrees of freedom of Barnard and Rubin (1999)."""
    copies = len(estimates)
    between = (1 + 1 / copies) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    missing = np.maximum(between / total, _LEAST_MISSING)
    freedom = (copies - 1) / missing**2
    if math.isfinite(complete_freedom):
        complete = max(complete_freedom, 1)
        observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
        freedom = freedom * observed / (freedom + observed)
    return Pooled(estimates.mean(axis=0), np.sqrt(total), freedom)


class ImputedEstimator(Estimator):
    """Levels and knots are those of the first copy, so that a coefficient means the same in all."""

    def __init__(self, method: Method, cohorts: Sequence[Cohort]) -> None:
        self._method = method
        self._copies = [method.reference]
        for k, cohort in enumerate(cohorts[1:], 1):
            with _in_copy(k):
                self._copies.append(method.prepare(cohort))
        self.work = method.reference.work
        self._full: tuple[Stream, list[Estimates]] | None = None
        self._notes: list[Note] = []

    def _each(self, stream: Stream) -> list[Estimates]:
        """The full data's estimates of each copy."""
        if self._full is None or self._full[0] != stream:
            of_copies = []
            for k, copy in enumerate(self._copies):
                with _in_copy(k):
                    of_copies.append(copy.estimate(_stream_of(k, stream)))
            self._full = stream, of_copies
        return self._full[1]

    def estimate(self, stream: Stream) -> Estimates:
        of_copies = self._each(stream)
        keys, estimates, errors = _side_by_side(of_copies)
        self._notes = list(self._not_pooled(of_copies, keys))
        kinds = [quantity(key.quantity) for key in keys]
        on_log = np.array([kind.log_scale for kind in kinds])
        with np.errstate(all="ignore"):
            pooled = rubins_rules(
                np.where(on_log, np.log(estimates), estimates),
                np.where(on_log, errors / estimates, errors),
                min(copy.freedom for copy in of_copies),
            )
            level = self._method.context.level
            half = pooled.se * [critical_value(level, freedom) for freedom in pooled.freedom]
            limits = np.array([pooled.estimate, pooled.estimate - half, pooled.estimate + half])
            limits = np.where(on_log, np.exp(limits), limits)
        estimate, lower, upper = np.where([kind.probability for kind in kinds], limits.clip(0, 1), limits)
        se = pooled.se * np.where(on_log, estimate, 1.0)
        return Estimates(keys, estimate, se, _failure(of_copies), (lower, upper))

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        """Of one copy, taken in turn. A mean over the copies would leave out the uncertainty of imputing.

        The m copies in turn vary by (m - 1) / m times their variance, and Rubin's rules ask for (m + 1) / m times it.
        So each copy's resamples are moved that much further from the pooled estimate.
        """
        m = len(self._copies)
        k = (stream.replicate - 1) % m
        with _in_copy(k):
            resampled = self._copies[k].resample(counts, _stream_of(k, stream))
        keys, estimates, _ = _side_by_side([resampled, *self._each(stream._replace(replicate=0))])
        kinds = [quantity(key.quantity) for key in keys]
        on_log = [kind.log_scale for kind in kinds]
        with np.errstate(all="ignore"):
            of_copies = np.where(on_log, np.log(estimates[1:]), estimates[1:])
            further = (math.sqrt((m + 1) / (m - 1)) - 1) * (of_copies[k] - of_copies.mean(axis=0))
            further[~np.isfinite(further)] = 0.0
            moved = np.where(on_log, estimates[0] * np.exp(further), estimates[0] + further)
        failure = resampled.failure and f"in imputed copy {k + 1}, {resampled.failure}"
        return Estimates(
            keys, np.where([kind.probability for kind in kinds], moved.clip(0, 1), moved), failure=failure
        )

    def _not_pooled(self, of_copies: Sequence[Estimates], keys: Sequence[Key]) -> Iterator[Note]:
        every_key = {key for copy in of_copies for key in copy.keys}
        if lost := every_key - set(keys) - diagnostic_keys(every_key):
            yield warning(
                f"some copies lack {counted(len(lost), 'row')} of results, left out. Choose `times` and groups that "
                "all copies have."
            )
        first = of_copies[0]
        if first.interval is not None and not self._method.context.resampled:
            if first.se is None:
                yield information(
                    "Rubin's rules need a standard error, so here only a bootstrap gives an interval."
                )
            elif any(key.quantity in ("smr", "incidence_rate", "excess_rate_ratio") for key in keys):
                yield information(
                    "Rubin's rules give Wald intervals, in place of the exact and the profile ones."
                )

    def explain(self, stream: Stream) -> Explanation:
        """A note that differs between copies only in its numbers is given for the first that has it."""
        explanations = [copy.explain(_stream_of(k, stream)) for k, copy in enumerate(self._copies)]
        notes: dict[str, Note] = {}
        for explanation in explanations:
            earlier = set(notes.values())
            kinds = {_without_numbers(note) for note in earlier}
            notes |= {note.message: note for note in explanation.notes if _without_numbers(note) not in kinds}
        tables = [explanation.coefficients for explanation in explanations]
        return Explanation([*self._notes, *notes.values()], _pooled_table(tables), explanations[0].simulated)


def _without_numbers(note: Note) -> str:
    return re.sub(r"[\d.,]*\d", "", note.message)


@contextmanager
def _in_copy(k: int) -> Iterator[None]:
    try:
        yield
    except (InputError, EstimationError) as error:
        raise type(error)(f"in imputed copy {k + 1}, {error}") from None


def _stream_of(k: int, stream: Stream) -> Stream:
    return stream._replace(name=f"{stream.name} copy {k + 1}")


def _failure(of_copies: Sequence[Estimates]) -> str | None:
    failures = (f"in imputed copy {k}, {copy.failure}" for k, copy in enumerate(of_copies, 1) if copy.failure)
    return next(failures, None)


def _side_by_side(of_copies: Sequence[Estimates]) -> tuple[tuple[Key, ...], Floats, Floats]:
    """The keys that every copy has, and their estimates and errors as (copies, keys)."""
    places = [{key: k for k, key in enumerate(copy.keys)} for copy in of_copies]
    keys = tuple(key for key in of_copies[0].keys if all(key in place for place in places))
    estimates = np.empty((len(of_copies), len(keys)))
    errors = np.full_like(estimates, np.nan)
    for k, (copy, place) in enumerate(zip(of_copies, places, strict=True)):
        positions = [place[key] for key in keys]
        estimates[k] = copy.estimate[positions]
        if copy.se is not None:
            errors[k] = copy.se[positions]
    return keys, estimates, errors


def _pooled_table(tables: Sequence[list[Coefficient]]) -> list[Coefficient]:
    by_name = [{(row.model, row.term): (row.estimate, row.se) for row in table} for table in tables]
    names = [name for name in by_name[0] if all(name in rows for rows in by_name)]
    values = np.array([[rows[name] for name in names] for rows in by_name], float).reshape(len(tables), -1, 2)
    with np.errstate(all="ignore"):
        estimate, se, _ = rubins_rules(values[:, :, 0], values[:, :, 1], math.inf)
    return [
        Coefficient(model, term, None if math.isnan(value) else value, None if math.isnan(error) else error)
        for (model, term), value, error in zip(names, estimate.tolist(), se.tolist(), strict=True)
    ]
