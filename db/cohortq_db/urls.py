"""Reading a server's URL as users write it, and naming it without its password."""

import re
from urllib.parse import quote, unquote

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from cohortq.errors import InputError

_FORMS = "Write postgresql://user:password@host/database or sqlite:///path/to/file.db."
_IN_THE_QUERY = re.compile(r"[?&](?:user|username|password|application_name|host)=[^&]*$")


def with_password_quoted(url: str) -> str:
    """A password may hold @, /, ? or #. Unquoted, a part of it would be taken for the host, and shown."""
    scheme, _, rest = url.strip().partition("://")
    login, at, place = rest.rpartition("@")
    while at and _IN_THE_QUERY.search(login):
        login, at, before = login.rpartition("@")
        place = f"{before}@{place}"
    user, colon, password = login.partition(":")
    if not colon or scheme.startswith("sqlite"):
        return url.strip()
    return f"{scheme}://{user}:{quote(unquote(password), safe='')}@{place}"


def parse_database_url(url: str) -> URL:
    try:
        parsed = make_url(with_password_quoted(url))
    except (ArgumentError, ValueError):
        raise InputError(f"COHORTQ_DATABASE_URL is not a database URL. {_FORMS}") from None
    if parsed.get_backend_name() in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg")
    names_a_file = parsed.database not in (None, "", ":memory:") and not (parsed.host or parsed.username)
    if parsed.get_backend_name() != "sqlite" or not names_a_file:
        raise InputError(f"COHORTQ_DATABASE_URL must name PostgreSQL or an SQLite file. {_FORMS}")
    return parsed.set(drivername="sqlite")


def without_secrets(url: URL) -> str:
    """For messages: no password, in the URL or in its query."""
    return url.set(drivername=url.get_backend_name(), query={}).render_as_string()
