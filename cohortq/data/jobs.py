"""From a file of people and a file of job spells to one row per person and period.

A person has a row for each period from their first spell or their entry, whichever is earlier, to their exit.
Each rate becomes the sum of rate * overlap, so spells that overlap add up, and a gap is time off work.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cohortq.arrays import Flags, Floats, Ints
from cohortq.data.cells import Words, why_unusable
from cohortq.data.periods import runs, whole_periods
from cohortq.data.table import Table
from cohortq.errors import InputError, Problems, counted, located, shown, suggest
from cohortq.notes import Note, information, warning
from cohortq.spec.schema import Data, Jobs

FOLLOWED, AT_WORK, LAST = "followed", "at_work", "last_period"


@dataclass
class _File:
    table: Table
    place: str
    problems: Problems

    def column(self, name: str) -> Floats | Words:
        if name not in self.table.columns:
            raise InputError(
                f"{self.place}: there is no column '{name}'. {suggest(name, self.table.columns)}"
            )
        return self.table.columns[name]

    def numbers(self, name: str, mend: str | None = "Fill it in.") -> Floats:
        """Without a `mend`, values may be missing."""
        if isinstance(values := self.column(name), Words):
            raise InputError(
                f"{self.place}: "
                + (why_unusable(name, values) or f"column '{name}' must hold numbers or dates.")
            )
        if mend is not None:
            self.refuse(~np.isfinite(values), f"'{name}' is missing", mend)
        return values

    def keys(self, name: str) -> pd.Index:
        """As text, so that 7 in one file meets 7 in another even where other ids there are not numbers."""
        if isinstance(values := self.column(name), Words):
            return pd.Index(np.array([*values.labels, ""], dtype=object)[values.codes])
        codes, distinct = pd.factorize(values)
        return pd.Index(np.array([*map(shown, distinct), ""], dtype=object)[codes])

    def refuse(self, bad: Flags, fault: str, mend: str) -> None:
        if len(rows := np.flatnonzero(bad)):
            self.problems.add(
                f"{self.place}: {fault} on {counted(len(rows), 'row')} (first data row {rows[0] + 1}). {mend}"
            )


@dataclass
class _Spells:
    person: Ints
    start: Floats
    end: Floats
    rates: dict[str, Floats]
    row: Ints  # of the file of jobs

    def pieces(self, start: Floats, end: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """Cut at whole numbers of another scale, on which the spells run from `start` to `end`."""
        spell, whole = runs(*whole_periods(start, end))
        return spell, whole, np.maximum(start[spell], whole), np.minimum(end[spell], whole + 1)


def build_periods(
    people: Table, spells: Table, matrix: Table | None, data: Data, events: Collection[str], notes: list[Note]
) -> Table:
    """`events` are the people's columns that say how follow-up ended. They are 0 on all rows but the last."""
    jobs, problems = data.jobs, Problems()
    assert jobs is not None and data.id and data.entry and data.exit and data.time
    who, work = _File(people, "data", problems), _File(spells, "data.jobs", problems)
    ids, entry, exit = who.keys(data.id), who.numbers(data.entry), who.numbers(data.exit)
    who.refuse(
        ids.duplicated() | (ids == ""), f"'{data.id}' is repeated or missing", "Keep one row a person."
    )
    who.refuse(exit <= entry, "the exit is not after the entry", "Correct the times, or remove those people.")
    person = (
        pd.Series(np.arange(len(ids)), ids)[~ids.duplicated()]
        .reindex(work.keys(jobs.id or data.id))
        .fillna(-1)
        .to_numpy(np.int64)
    )
    work.refuse(person < 0, "the id is not in the file of people", "Correct it, or remove those spells.")
    mend = None if jobs.ongoing else "Fill it in, or set `ongoing = true` if such a job lasts to the exit."
    start, end = work.numbers(jobs.start), work.numbers(jobs.end, mend)
    if ongoing := np.count_nonzero(np.isnan(end)):
        notes.append(
            information(
                f"{counted(ongoing, 'job spell')} with no end: taken to last until the person's exit."
            )
        )
        end = np.where(np.isnan(end), np.fmax(start, exit[person]), end)
    work.refuse(end < start, "a spell ends before it starts", "Correct the times.")
    calendar = bool(np.nanmedian(entry) > 1000)  # as dates and years are, and no age is
    if calendar != (np.nanmedian(start) > 1000):
        problems.add("data.jobs: one file has ages and the other dates. Give both in the same way.")
    if calendar and jobs.scale is None and data.time.casefold() == "age":
        problems.add(
            f"data.time: the files have dates, so '{data.time}' would count calendar years. For years of age, set "
            '`scale = "age"` and `birth` in [data.jobs].'
        )
    birth = None if jobs.birth is None else who.numbers(jobs.birth)
    own = _Spells(
        person, start, end, {name: work.numbers(name) for name in jobs.rates}, np.arange(len(start))
    )
    made = [data.time, FOLLOWED, AT_WORK, LAST, *jobs.rates, *(jobs.matrix.rates if jobs.matrix else ())]
    for name in (name for name in dict.fromkeys(made) if name in people.columns or made.count(name) > 1):
        problems.add(
            f"data.jobs: building periods makes a column '{name}', which exists already. Rename one."
        )
    problems.raise_any()

    if (start >= exit[person]).all():
        raise InputError(
            f"data.jobs: every spell starts after its person's exit, such as {shown(start[0])} after "
            f"{shown(exit[person[0]])}. Give both files' times alike, and format Excel's day numbers as dates."
        )
    own = _within_follow_up(own, exit, notes)
    if jobs.period != 1:
        notes.append(
            information(
                f"a period is {shown(jobs.period)} long. '{data.time}' and `times` count periods, and each rate is "
                "summed over one, so a limit applies to that sum."
            )
        )
    with located("data.jobs"):
        if matrix is not None and jobs.matrix is not None:
            shift = _shift("calendar" if jobs.matrix.year else None, calendar, birth, entry)
            own = _looked_up(own, jobs, work, _File(matrix, "matrix", problems), shift[own.person])
        shift = _shift(jobs.scale, calendar, birth, entry)
    if idle := people.size - len(np.unique(own.person)):
        notes.append(information(f"{counted(idle, 'person')} with no job spell: never at work."))

    def scaled(times: Floats, person: Ints | slice) -> Floats:
        return (times + shift[person]) / jobs.period

    enters, leaves = whole_periods(scaled(entry, slice(None)), scaled(exit, slice(None)))
    spell, period, low, high = own.pieces(scaled(own.start, own.person), scaled(own.end, own.person))
    first = enters.copy()
    np.minimum.at(first, own.person[spell], period)
    owner, time = runs(first, leaves)
    row = (np.cumsum(leaves - first) - leaves)[own.person[spell]] + np.minimum(
        period, leaves[own.person[spell]] - 1
    )
    overlap, last = (high - low) * jobs.period, time + 1 == leaves[owner]

    def total(rate: Floats) -> Floats:
        return np.bincount(row.astype(np.int64), rate * overlap, len(time)).astype(float)

    columns: dict[str, Floats | Words] = {}
    for name, values in people.columns.items():
        if isinstance(values, Words):
            columns[name] = Words(values.codes[owner], values.labels)
        else:
            columns[name] = np.where(last | (name not in events), values[owner], 0.0)
    columns |= {
        data.time: time + 0.0,
        FOLLOWED: (time >= enters[owner]).astype(float),
        LAST: last.astype(float),
    }
    columns |= {
        AT_WORK: (total(np.ones(len(spell))) > 0).astype(float),
        **{name: total(rate[spell]) for name, rate in own.rates.items()},
    }
    return Table(columns, len(time))


def _within_follow_up(spells: _Spells, exit: Floats, notes: list[Note]) -> _Spells:
    end = np.minimum(spells.end, exit[spells.person])
    kept = np.flatnonzero(end > spells.start)
    kept = kept[np.lexsort([spells.start[kept], spells.person[kept]])]
    reach = pd.Series(end[kept]).groupby(spells.person[kept]).cummax().to_numpy()
    overlaps = (np.diff(spells.person[kept]) == 0) & (spells.start[kept][1:] < reach[:-1] - 1e-9)
    for count, what in (
        (len(end) - len(kept), "with no length, or after the person's exit: left out"),
        (
            np.count_nonzero(spells.end[kept] > end[kept] + 1e-9),
            "running past the person's exit: cut there",
        ),
        (np.count_nonzero(overlaps), "overlapping an earlier one: the exposures are added"),
    ):
        notes += [warning(f"{counted(count, 'job spell')} {what}.")] * bool(count)
    return _Spells(
        spells.person[kept],
        spells.start[kept],
        end[kept],
        {n: r[kept] for n, r in spells.rates.items()},
        kept,
    )


def _shift(scale: str | None, calendar: bool, birth: Floats | None, entry: Floats) -> Floats:
    """What to add to each person's times to put them on a scale."""
    if scale == "entry":
        return -entry
    if scale is None or (scale == "calendar") == calendar:
        return np.zeros(len(entry))
    if birth is None:
        raise InputError(
            "going between ages and calendar time needs `birth`, the people's date or year of birth."
        )
    return -birth if calendar else birth


def _looked_up(spells: _Spells, jobs: Jobs, work: _File, matrix: _File, to_calendar: Floats) -> _Spells:
    """Each spell cut at New Year, with the rates of its job in that year."""
    options = jobs.matrix
    assert options is not None
    listed = pd.MultiIndex.from_arrays(
        [
            matrix.keys(options.job),
            matrix.numbers(options.year) if options.year else np.zeros(matrix.table.size),
        ]
    )
    matrix.refuse(listed.duplicated(), "the same job and year come again", "Keep one row for each.")
    rates = {name: matrix.numbers(name) for name in options.rates}
    matrix.problems.raise_any()
    spell, year, low, high = spells.pieces(spells.start + to_calendar, spells.end + to_calendar)
    job = work.keys(options.job)[spells.row[spell]]
    found = listed.get_indexer(pd.MultiIndex.from_arrays([job, year * bool(options.year)]))
    if len(absent := np.flatnonzero(found < 0)):
        when = f" in {shown(year[absent[0]])}" * bool(options.year)
        count = counted(len(np.unique(spell[absent])), "spell")
        raise InputError(
            f"the matrix has no row for {count}, such as the job '{job[absent[0]]}'{when}. "
            "Add them, with 0 if unexposed."
        )
    rates = {
        **{name: rate[spell] for name, rate in spells.rates.items()},
        **{name: rate[found] for name, rate in rates.items()},
    }
    return _Spells(
        spells.person[spell], low - to_calendar[spell], high - to_calendar[spell], rates, spells.row[spell]
    )
