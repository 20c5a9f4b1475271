"""Telling a database's errors apart: those that pass, those that need a person, and our own mistakes."""

import re

from sqlalchemy.exc import DatabaseError, DBAPIError, InterfaceError, OperationalError

from cohortq.errors import ServiceError


class Outage(ServiceError):
    """A server cannot be reached just now. It is worth waiting."""


class Refusal(ServiceError):
    """A server answers, and says no. Waiting will not help."""


_GRANT = "Ask its administrator to grant your role SELECT, INSERT, UPDATE and DELETE on cohortq's tables."
_CHECK_URL = "Check COHORTQ_DATABASE_URL."
# By PostgreSQL's SQLSTATE.
_MENDS = {
    "42501": _GRANT + " `cohortq db upgrade` also needs CREATE on their schema.",
    "25006": "It is read-only, as a standby is. Point COHORTQ_DATABASE_URL at the primary server.",
    "22P05": "Its encoding lacks some of these letters. Use a database made with ENCODING 'UTF8'.",
}
_OUT_OF_ROOM = ("53100", "53200", "54000")
# A failure to connect comes with no SQLSTATE.
_TURNED_AWAY = re.compile(
    r"authentication failed|no password supplied|does not exist|no such database|pg_hba\.conf|permission denied"
    r"|invalid .*(option|value)|bad value|unsupported startup parameter|not permitted to log in"
)


def explained(error: DBAPIError, name: str, *, sqlite: bool) -> ServiceError | None:
    """In a user's words. None for an error that is a fault in cohortq."""
    reason = str(error.orig).strip().partition("\n")[0]
    cannot = f"the database {name} cannot be used ({reason})."
    state = getattr(error.orig, "sqlstate", None)
    from_outside = isinstance(error, OperationalError | InterfaceError) or type(error) is DatabaseError
    if sqlite:
        mend = "Check the file, its folder and the space on its disk, and COHORTQ_DATABASE_URL."
        return ServiceError(f"{cannot} {mend}") if from_outside else None
    if state in _MENDS:
        return Refusal(f"{cannot} {_MENDS[state]}")
    if state is None and _TURNED_AWAY.search(reason):
        return Refusal(f"{cannot} {_CHECK_URL}")
    if state in _OUT_OF_ROOM:
        return ServiceError(f"{cannot} Make room on its server.")
    if from_outside or error.connection_invalidated:
        return Outage(f"{cannot} Check that it is running, and COHORTQ_DATABASE_URL.")
    return None
