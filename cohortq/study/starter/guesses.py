"""Guessing what a file's columns are, from their names and their values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from cohortq.common.arrays import Flags, Ints
from cohortq.study.starter.columns import Profile

_ID = r"id|seqn|(pat|patient|subj|subject|person|worker|study|p)(id|no|nr)?|lopnr|eid"
_ENTRY = r"(age|date)?in|entry|enter|t?start|begin|baseline|index|enrol+\w*"
_EXIT = r"\w*time|t|fu|(age|date)?out|follow\w*|surv\w*|exit|t?stop|end|duration|(person|p)?(years|yrs)|months|days"
_EVENT = r"events?|deaths?|died|dead|fail\w*|status|fustat|outcome|case|mort\w*|y"
_CENSORED = r"cens\w*|alive|lost|loss|drop\w*"
_HAPPENED = r"dead|died|death|deceased|event|fail\w*|case|y|yes|true"
_EXPOSURE = r"expos\w*|treat\w*|trt|rx|arm|group|drug|therapy|hormon\w*|q?smk|smok\w*|a"
_MOST_LEVELS = 10
_MOST_COVARIATES = 8


@dataclass
class Guesses:
    id: Profile | None = None
    time: Profile | None = None  # of one row a person and period
    entry: Profile | None = None
    exit: Profile | None = None
    event: Profile | None = None
    happens_at: float = 1.0  # the value of `event` that means that it happened
    measured: Profile | None = None  # the outcome, if there seems to be no event
    exposure: Profile | None = None
    covariates: list[Profile] = field(default_factory=list)
    changing: list[Profile] = field(default_factory=list)  # those of them that change within a person
    incomplete: list[Profile] = field(default_factory=list)  # passed over, for their missing values


def guess(columns: list[Profile]) -> Guesses:
    left = [column for column in columns if not column.column.fault and len(column.distinct) > 1]

    def take(candidates: Iterable[Profile]) -> Profile | None:
        chosen = next(iter(candidates), None)
        left[:] = [column for column in left if column is not chosen]
        return chosen

    guesses = Guesses()
    keys = [c for c in left if (c.is_whole or c.is_text) and not c.missing and len(c.distinct) > _MOST_LEVELS]
    guesses.id = take([*_named(keys, _ID), *(c for c in keys[:1] if len(c.distinct) == len(c.values))])
    order, continues = _by_person(guesses.id, len(columns[0].values))
    few = [c for c in left if len(c.distinct) <= 3]
    guesses.event = take(
        [*_named(few, _EVENT), *_named(few, _CENSORED), *(c for c in few[::-1] if c.is_indicator)]
    )
    guesses.happens_at = 1.0 if guesses.event is None else _happens_at(guesses.event)

    times = [c for c in left if not c.is_text and not c.missing and len(c.distinct) > 2]
    has_spells = _named(times, _ENTRY) and _named(times, _EXIT)
    if continues.any() and not has_spells:
        periods = [c for c in times if _counts_periods(c, order, continues)]
        guesses.time = take([*_named(periods, _EXIT + "|period|month|year|week|visit"), *periods])
    if guesses.time is None:
        exits = [c for c in _named(times, _EXIT) if not c.is_named(_ENTRY)]
        guesses.exit = take(sorted(exits, key=lambda c: not _goes_with(c, guesses.event)))
        guesses.entry = take(c for c in _named(times, _ENTRY) if guesses.exit and _is_before(c, guesses.exit))
    if continues.any() and not (guesses.time or guesses.exit):
        guesses.id = None
    if guesses.event is None:
        guesses.measured = take(c for c in left[::-1] if c.is_number and not c.missing)

    left[:] = [c for c in left if not c.is_named(f"{_EVENT}|{_CENSORED}|{_ID}") and c.column.kind != "date"]
    pairs = [c for c in left if len(c.distinct) == 2]
    groups = [c for c in left if len(c.distinct) <= _MOST_LEVELS and not c.missing]
    complete = [c for c in pairs if not c.missing]
    complete.sort(key=lambda c: (c.is_named("sex|gender|male|female"), not _changes(c, order, continues)))
    guesses.exposure = take([*_named(pairs, _EXPOSURE), *_named(groups, _EXPOSURE), *complete])
    usable = [c for c in left if (not c.is_text or len(c.distinct) <= _MOST_LEVELS) and not c.is_named(_EXIT)]
    usable = [
        c for c in usable if not (c.is_whole and len(c.distinct) == len(c.values))
    ]  # such as rows' numbers
    guesses.incomplete = [c for c in usable if c.missing]
    guesses.covariates = [c for c in usable if not c.missing][:_MOST_COVARIATES]
    guesses.changing = [
        c
        for c in guesses.covariates
        if _changes(c, order, continues) and not _counts_periods(c, order, continues)
    ]
    return guesses


def _named(columns: list[Profile], pattern: str) -> list[Profile]:
    """Those whose whole name matches come first."""
    matching = [column for column in columns if column.is_named(pattern)]
    return sorted(matching, key=lambda column: not re.fullmatch(pattern, column.name, re.IGNORECASE))


def _by_person(id: Profile | None, rows: int) -> tuple[Ints, Flags]:
    """An order of the rows, and whether each after the first has the same person as the one before."""
    person = np.arange(rows) if id is None else id.values
    order = np.argsort(person, kind="stable")
    return order, np.diff(person[order]) == 0


def _changes(column: Profile, order: Ints, continues: Flags) -> bool:
    return bool(np.diff(column.values[order])[continues].any())


def _counts_periods(column: Profile, order: Ints, continues: Flags) -> bool:
    steps = np.diff(column.values[order])[continues]
    return column.is_whole and len(steps) > 0 and (steps == 1).mean() > 0.9


def _goes_with(exit: Profile, event: Profile | None) -> bool:
    """As `dtime` does with `death`, or `futime` with anything."""
    prefix = exit.name.casefold().removesuffix("time").strip("_.")
    return prefix in ("", "fu", "fup") or (event is not None and event.name.casefold().startswith(prefix))


def _is_before(entry: Profile, exit: Profile) -> bool:
    return entry.column.kind == exit.column.kind and bool((entry.values <= exit.values).all())


def _happens_at(event: Profile) -> float:
    """By its labels. Or else the highest value, as in R's coding of 1 and 2, or the lowest of a column of censoring."""
    values = event.distinct.tolist()
    if event.is_named(_CENSORED) and not event.is_named(_EVENT):
        return values[0]
    return next(
        (value for value in values if re.fullmatch(_HAPPENED, event.level(value), re.IGNORECASE)), values[-1]
    )
