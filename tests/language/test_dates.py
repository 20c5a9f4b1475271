"""Counting between dates, against Python's own calendar."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cohortq import InputError
from cohortq.data.build import build_cohort
from cohortq.spec.schema import Data
from support.studies import SPELLS, noted, people, pick, spec, table_of, warned

dates = st.dates(date(1800, 1, 1), date(2100, 1, 1))


def counted(expression, start, end):
    frame = pd.DataFrame({"start": [start], "end": [end]})
    return build_cohort(table_of(frame), Data(derive={"x": expression}))["x"][0]


@given(dates, dates)
def test_days_are_exact(start, end):
    assert counted("days(start, end)", start, end) == (end - start).days


@given(dates, st.integers(0, 40_000))
def test_whole_years_are_birthdays(born, days):
    now = born + timedelta(days)
    age = now.year - born.year - ((now.month, now.day) < (born.month, born.day))
    assert counted("floor(years(start, end))", born, now) == age


@given(dates.filter(lambda day: (day.month, day.day) != (2, 29)), st.integers(0, 100))
def test_an_anniversary_is_a_whole_number(start, years):
    assert counted("years(start, end)", start, start.replace(year=start.year + years)) == years


@pytest.fixture
def invited():
    """Everybody is invited on their 50th birthday, and those with the event have it on the 51st."""
    frame = people()
    born = [date(1930 + k % 20, 3 + k % 10, 1 + k % 28) for k in frame.id]

    def birthday(ages):
        return [day.replace(year=day.year + age) for day, age in zip(born, ages, strict=True)]

    return frame.assign(born=born, invited=birthday([50] * len(frame)), left=birthday(53 - 2 * frame.event))


@pytest.mark.parametrize(
    ("plain", "exact"),
    [
        (
            {"model": "a", "where": "invited - born >= 50"},
            {"model": "a", "where": "years(born, invited) >= 50"},
        ),
        (
            {"model": "cut(invited - born + 5 * a, [55])"},
            {"model": "cut(years(born, invited) + 5 * a, [55])"},
        ),
        ({"model": "I(floor(invited - born) + a)"}, {"model": "I(floor(years(born, invited)) + a)"}),
    ],
)
def test_a_plain_difference_at_a_boundary_is_warned_of(invited, plain, exact):
    assert "within a day of" in warned(invited, spec(SPELLS, **plain))
    assert "within a day of" not in warned(invited, spec(SPELLS, **exact))


def test_a_plain_difference_away_from_any_boundary_is_not(invited):
    assert not warned(invited, spec(SPELLS, model="a", where="invited - born >= 49.5"))


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("I((left - invited <= 365) + a)", "for days, but it is in years"),
        ("I((invited - born) / 30.44 + a)", "for days, but it is in years"),
        ("I((left > invited + 30) + a)", "moves a date by years"),
    ],
)
def test_years_that_were_probably_meant_as_days(invited, term, words):
    assert words in noted(invited, spec(SPELLS, model=term))[1]


@pytest.mark.parametrize(
    ("test", "holds"), [("end >= '1990-07-02'", 1), ("end > '1990-07-02'", 0), ("end == '1990-07-02'", 1)]
)
def test_a_date_in_quotes(test, holds):
    assert counted(test, date(1950, 1, 1), date(1990, 7, 2)) == holds


def test_a_risk_at_one_year_has_the_events_of_that_day(invited):
    def risk(followed):
        shape = {"id": "id", "exit": "followed", "derive": {"followed": followed}}
        return noted(invited, spec(shape, method="weighted_km", times=[1]))

    results, notes = risk("years(invited, left)")
    np.testing.assert_allclose(pick(results, "risk"), invited.event.mean())
    assert "within a day" not in notes
    assert "within a day of a reported time" in risk("left - invited")[1]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("days(start, 30)", "needs dates"),
        ("(end - start) / 365.25", "for days, but it is in years"),
        ("end > '1990-13-01'", "is no date"),
        ("end > 19900101", "neither a date nor a year"),
        ("end - days(start, end)", "is in days"),
    ],
)
def test_a_date_beside_what_is_no_date(expression, message):
    with pytest.raises(InputError, match=message):
        counted(expression, date(1950, 1, 1), date(1990, 1, 1))
