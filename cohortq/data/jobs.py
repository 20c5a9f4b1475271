"""From a file of people and a file of job spells to one row per person and period.

A person has a row for each period from their first spell or their entry, whichever is earlier, to their exit.
Each rate becomes the sum of rate * overlap, so spells that overlap add up, and a gap is time off work.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cohortq.common.arrays import Floats, Ints
from cohortq.common.notes import Note, information, warning
from cohortq.data.people import FOLLOWED, LAST, File, exact_times, repeated
from cohortq.data.periods import runs, whole_periods
from cohortq.errors import InputError, Problems, counted, located, shown
from cohortq.language.calendar import years_between
from cohortq.readers.table import Table, numbers
from cohortq.spec.schema import Data, Jobs, Matrix
from cohortq.spec.words import EXACT_TIMES

AT_WORK = "at_work"
_LEAST_YEAR = 1000  # no age is so high
_MOST_YEAR = 3000  # and no year so high as a day number


@dataclass
class _People:
    ids: pd.Index
    entry: Floats
    exit: Floats
    birth: Floats | None
    dated: Collection[str]  # of "entry" and "birth", those that are dates, which have anniversaries

    @property
    def by_calendar(self) -> bool:
        """Whether the files have dates or years, and not ages."""
        return bool(np.nanmedian(self.entry) > _LEAST_YEAR)

    def on_scale(self, scale: str | None, times: Floats, person: Ints) -> Floats:
        if scale == "entry":
            return self._since("entry", self.entry[person], times)
        if scale is None or (scale == "calendar") == self.by_calendar:
            return times
        if self.birth is None:
            raise InputError(
                "going between ages and calendar time needs `birth`, the people's date or year of birth."
            )
        return (
            self._since("birth", self.birth[person], times)
            if self.by_calendar
            else self.birth[person] + times
        )

    def _since(self, what: str, origin: Floats, times: Floats) -> Floats:
        return years_between(origin, times) if what in self.dated else times - origin


@dataclass
class _Spells:
    person: Ints
    start: Floats
    end: Floats
    rates: dict[str, Floats]
    row: Ints  # of the file of jobs


class _Pieces(NamedTuple):
    spell: Ints
    period: Floats
    start: Floats
    end: Floats


def _pieces(start: Floats, end: Floats) -> _Pieces:
    """Spells cut at whole numbers."""
    spell, whole = runs(*whole_periods(start, end))
    return _Pieces(spell, whole, np.maximum(start[spell], whole), np.minimum(end[spell], whole + 1))


def periods_from_jobs(
    of_people: Table,
    of_jobs: Table,
    matrix: Table | None,
    data: Data,
    events: Collection[str],
    notes: list[Note],
    *,
    exact: bool = False,
) -> Table:
    """`events` are the people's columns that say how follow-up ended. They are 0 on all rows but the last.

    With `exact`, each row also says in which part of its period the person was followed.
    """
    jobs = data.jobs
    assert jobs is not None and data.time
    problems = Problems()
    people_file = File(of_people, "data", problems, notes)
    jobs_file = File(of_jobs, "data.jobs", problems, notes)
    people = _read_people(people_file, data, jobs)
    spells = _read_spells(jobs_file, jobs.id or str(data.id), jobs, people, notes)
    _check_scales(people, spells, data.time, jobs, problems)
    rates = [*jobs.rates, *(jobs.matrix.rates if jobs.matrix else ())]
    if jobs.matrix is not None:
        jobs_file.column(jobs.matrix.job)  # raises if the spells lack it
    people_file.refuse_taken("data.jobs", [data.time, FOLLOWED, AT_WORK, LAST, *rates, *EXACT_TIMES * exact])
    problems.raise_any()

    spells = _within_follow_up(spells, people.exit, notes)
    if jobs.period != 1:
        notes.append(
            information(
                f"a period is {shown(jobs.period)} long. '{data.time}' and `times` count periods, and each rate is "
                "summed over one, so a limit applies to that sum."
            )
        )
    with located("data.jobs"):
        if matrix is not None and jobs.matrix is not None:
            spells = _looked_up(
                spells, people, jobs.matrix, jobs_file, File(matrix, "matrix", problems, notes)
            )
        if idle := of_people.size - len(np.unique(spells.person)):
            notes.append(information(f"{counted(idle, 'person')} with no job spell: never at work."))
        return _periods(of_people, people, spells, data.time, jobs, events, exact=exact)


def _read_people(file: File, data: Data, jobs: Jobs) -> _People:
    assert data.id and data.entry and data.exit
    ids = file.unique_ids(data.id)
    entry = file.times(data.entry)
    exit = file.times(data.exit)
    file.refuse(
        exit <= entry, "the exit is not after the entry", "Correct the times, or remove those people."
    )
    birth = None if jobs.birth is None else file.times(jobs.birth)
    origins = {"entry": data.entry, "birth": jobs.birth}
    dated = [what for what, name in origins.items() if name and file.column(name).kind == "date"]
    return _People(ids, entry, exit, birth, dated)


def _read_spells(file: File, id: str, jobs: Jobs, people: _People, notes: list[Note]) -> _Spells:
    person = _matched(file.keys(id), people.ids)
    file.refuse(person < 0, "the id is not in the file of people", "Correct it, or remove those spells.")
    start = file.times(jobs.start)
    end = file.times(
        jobs.end,
        None if jobs.ongoing else "Fill it in, or set `ongoing = true` if such a job lasts to the exit.",
    )
    if ongoing := np.count_nonzero(np.isnan(end)):
        notes.append(
            information(
                f"{counted(ongoing, 'job spell')} with no end: taken to last until the person's exit."
            )
        )
        end = np.where(np.isnan(end), np.fmax(start, people.exit[person]), end)
    file.refuse(end < start, "a spell ends before it starts", "Correct the times.")
    return _Spells(
        person, start, end, {name: file.numbers(name) for name in jobs.rates}, np.arange(len(start))
    )


def _matched(keys: pd.Index, ids: pd.Index) -> Ints:
    """Each key's position among the ids, or -1."""
    keys, ids = _spelt_alike(keys, ids, r"^0+(?=[0-9]+$)")
    position = pd.Series(np.arange(len(ids)), ids)[~ids.duplicated()]
    return position.reindex(keys).fillna(-1).to_numpy(np.int64)


def _spelt_alike(keys: pd.Index, listed: pd.Index, zeros: str) -> tuple[pd.Index, pd.Index]:
    """One file may have lost some `zeros`. Both are then taken without, unless that would make two into one."""
    bare_keys = keys.str.replace(zeros, "", regex=True)
    bare_listed = listed.str.replace(zeros, "", regex=True)
    stay_apart = (bare_keys.nunique(), bare_listed.nunique()) == (keys.nunique(), listed.nunique())
    return (bare_keys, bare_listed) if stay_apart and not keys.isin(listed).all() else (keys, listed)


def _check_scales(people: _People, spells: _Spells, time: str, jobs: Jobs, problems: Problems) -> None:
    times = [people.entry, people.exit, spells.start, spells.end]
    typical = np.array([np.nanmedian(values) for values in times if not np.isnan(values).all()])
    as_day_numbers = typical > _MOST_YEAR
    born_on_a_day_number = people.birth is not None and np.nanmedian(people.birth) > _MOST_YEAR
    has_years = ((typical > _LEAST_YEAR) & ~as_day_numbers).any() and "entry" in people.dated
    if (as_day_numbers.any() and (has_years or jobs.scale in ("age", "calendar"))) or born_on_a_day_number:
        problems.add(
            "data.jobs: some times look like day numbers, and not like dates or ages. If they are Excel's, make each "
            'such column a "date:excel" in [data.types].'
        )
    elif people.by_calendar != (np.nanmedian(spells.start) > _LEAST_YEAR):
        problems.add("data.jobs: one file has ages and the other dates. Give both in the same way.")
    elif people.by_calendar and jobs.scale is None and time.casefold() == "age":
        problems.add(
            f"data.time: the files have dates, so '{time}' would count calendar years. For years of age, set "
            '`scale = "age"` and `birth` in [data.jobs].'
        )


def _within_follow_up(spells: _Spells, exit: Floats, notes: list[Note]) -> _Spells:
    if (spells.start >= exit[spells.person]).all():
        raise InputError(
            f"data.jobs: every spell starts after its person's exit, such as {shown(spells.start[0])} after "
            f"{shown(exit[spells.person[0]])}. Give both files' times alike, and format Excel's day numbers as dates."
        )
    end = np.minimum(spells.end, exit[spells.person])
    kept = np.flatnonzero(end > spells.start)
    kept = kept[np.lexsort([spells.start[kept], spells.person[kept]])]
    reach = pd.Series(end[kept]).groupby(spells.person[kept]).cummax().to_numpy()
    overlaps = (np.diff(spells.person[kept]) == 0) & (spells.start[kept][1:] < reach[:-1] - 1e-9)
    past_exit = spells.end[kept] > end[kept] + 1e-9
    for level, count, what in (
        (warning, len(end) - len(kept), "with no length, or after the person's exit: left out"),
        (information, np.count_nonzero(past_exit), "running past the person's exit: cut there"),
        (warning, np.count_nonzero(overlaps), "overlapping an earlier one: the exposures are added"),
    ):
        if count:
            notes.append(level(f"{counted(count, 'job spell')} {what}."))
    rates = {name: rate[kept] for name, rate in spells.rates.items()}
    return _Spells(spells.person[kept], spells.start[kept], end[kept], rates, kept)


def _looked_up(spells: _Spells, people: _People, options: Matrix, jobs_file: File, matrix: File) -> _Spells:
    """Each spell cut at New Year, with the rates of its job in that year."""
    years = matrix.numbers(options.year) if options.year else np.zeros(matrix.table.size)
    zeros = r"^0+(?=[0-9][0-9.]*$)|(?<=[0-9])\.0+$|(?<=\.[0-9])0+$|(?<=\.[0-9]{2})0+$"
    jobs_held, jobs_listed = _spelt_alike(jobs_file.keys(options.job), matrix.keys(options.job), zeros)
    listed = pd.MultiIndex.from_arrays([jobs_listed, years])
    matrix.refuse(listed.duplicated(), "the same job and year come again", "Keep one row for each.")
    rates_listed = {name: matrix.numbers(name) for name in options.rates}
    matrix.problems.raise_any()

    to_calendar = people.on_scale(
        "calendar" if options.year else None, np.zeros(len(spells.person)), spells.person
    )
    spell, year, start, end = _pieces(spells.start + to_calendar, spells.end + to_calendar)
    job = jobs_held[spells.row[spell]]
    position = listed.get_indexer(pd.MultiIndex.from_arrays([job, year * bool(options.year)]))
    if len(absent := np.flatnonzero(position < 0)):
        when = f" in {shown(year[absent[0]])}" if options.year else ""
        count = counted(len(np.unique(spell[absent])), "spell")
        raise InputError(
            f"the matrix has no row for {count}, such as the job '{job[absent[0]]}'{when}. "
            "Add them, with 0 if unexposed."
        )
    rates = {name: rate[spell] for name, rate in spells.rates.items()}
    rates |= {name: rate[position] for name, rate in rates_listed.items()}
    shift = to_calendar[spell]
    return _Spells(spells.person[spell], start - shift, end - shift, rates, spells.row[spell])


def _person_periods(
    enters: Floats, leaves: Floats, worker: Ints, period: Floats
) -> tuple[Ints, Floats, Ints]:
    """Each row's person and period, from first work or entry to exit. Also the row of each piece of work."""
    first = enters.copy()
    np.minimum.at(first, worker, period)
    owner, periods = runs(first, leaves)
    row_of_period_0 = np.cumsum(leaves - first) - leaves
    row = row_of_period_0[worker] + np.minimum(period, leaves[worker] - 1)
    return owner, periods, row.astype(np.int64)


def _periods(
    of_people: Table,
    people: _People,
    spells: _Spells,
    time: str,
    jobs: Jobs,
    events: Collection[str],
    *,
    exact: bool,
) -> Table:
    def in_periods(times: Floats, person: Ints) -> Floats:
        return people.on_scale(jobs.scale, times, person) / jobs.period

    everybody = np.arange(of_people.size)
    entry = in_periods(people.entry, everybody)
    exit = in_periods(people.exit, everybody)
    enters, leaves = whole_periods(entry, exit)
    pieces = _pieces(in_periods(spells.start, spells.person), in_periods(spells.end, spells.person))
    worker = spells.person[pieces.spell]
    owner, periods, row = _person_periods(enters, leaves, worker, pieces.period)
    time_worked = (pieces.end - pieces.start) * jobs.period

    def total(rate: Floats) -> Floats:
        """Over each row's pieces, from each spell's rate."""
        return np.bincount(row, rate[pieces.spell] * time_worked, len(periods)).astype(float)

    columns = repeated(of_people, owner, events, periods >= enters[owner])
    built = {name: columns.pop(name) for name in (FOLLOWED, LAST)}
    columns |= {
        time: numbers(periods),
        **built,
        AT_WORK: numbers((total(np.ones(len(spells.person))) > 0).astype(float)),
    }
    columns |= {name: numbers(total(rate)) for name, rate in spells.rates.items()}
    if exact:
        columns |= exact_times(periods, entry[owner], exit[owner])
    return Table(columns, len(periods))
