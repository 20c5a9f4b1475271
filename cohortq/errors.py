"""The errors that users see, and helpers for wording them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import SupportsInt


class CohortqError(Exception):
    """Any error whose message is written for the user."""


class InputError(CohortqError, ValueError):
    """A spec, a data file or a setting needs mending."""


class EstimationError(CohortqError):
    """These data give no estimate. In a replicate this is a stored outcome."""


class ServiceError(CohortqError):
    """The database or the broker cannot be used."""


class StudyFailed(CohortqError):
    """A stored study ended without all of its results."""


class CohortqWarning(UserWarning):
    """Something to know before publishing a result."""


class CohortqInformation(CohortqWarning):
    """A note that says what was done or assumed, and gives no reason to doubt a result."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put a file or key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    names = list(dict.fromkeys(known))
    folded = {candidate.casefold(): candidate for candidate in names}
    if nearest := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"


def counted(number: SupportsInt, noun: str) -> str:
    plural = {"person": "people", "analysis": "analyses", "study": "studies"}.get(noun, noun + "s")
    return f"{int(number):,} {noun if int(number) == 1 else plural}"


def shown(value: float) -> str:
    """A number as a user would type it."""
    return f"{value + 0.0:.15g}"


class Problems:
    """Mistakes that do not depend on each other, gathered so that the user can mend them in one go."""

    def __init__(self, messages: Iterable[str] = ()) -> None:
        self._messages = list(messages)

    def add(self, message: str) -> None:
        self._messages.append(message)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.add(str(error))

    def error(self) -> InputError:
        messages = list(dict.fromkeys(self._messages))
        return InputError(
            messages[0]
            if len(messages) == 1
            else "\n".join([f"{len(messages)} problems:", *(f"- {m}" for m in messages)])
        )

    def raise_any(self) -> None:
        if self._messages:
            raise self.error()
