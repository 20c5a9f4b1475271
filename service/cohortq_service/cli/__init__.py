"""The command line. Data go to standard output, and all else to standard error.

Commands import what they need when they run, so that --help answers at once.
"""

import gc
import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from cohortq.errors import CohortqError, StudyFailed
from cohortq_service.cli import following, managing, reading, servers, starting
from cohortq_service.cli.common import say
from cohortq_service.cli.first_run import explain_compiling
from cohortq_service.cli.stopping import ended_by_signals

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Start a study": (
        starting.example,
        starting.init,
        starting.validate,
        starting.run,
        starting.submit,
        starting.data,
        starting.generate,
        starting.schema,
    ),
    "Follow it": (following.list_, following.status, following.watch),
    "Read its results": (reading.results, reading.compare, reading.report),
    "Manage it": (
        managing.cancel,
        managing.resume,
        managing.extend,
        managing.rerun,
        managing.export,
        managing.replay,
        managing.provenance,
        managing.delete,
    ),
    "Run the service": (servers.up, servers.worker, servers.reconciler, servers.flower, servers.health),
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(command.__name__.rstrip("_"), rich_help_panel=panel)(command)

database = typer.Typer(no_args_is_help=True, help="Manage the database.")
database.command()(servers.upgrade)
app.add_typer(database, name="db", rich_help_panel="Run the service")


def _print_version(asked: bool) -> None:
    if asked:
        from cohortq.version import code_version

        print(code_version())
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Print the code version."),
    ] = False,
) -> None:
    """Causal survival analysis of cohort studies. To begin: cohortq init FILE, or cohortq example nhefs demo"""


def main() -> None:
    """Exit 0 is success, 1 a failed study, and 2 bad input or a server that cannot be reached."""
    gc.set_threshold(100_000)  # importing makes many objects and no garbage
    if isinstance(sys.stdout, io.TextIOWrapper):  # names must survive a locale that lacks their letters
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    explain_compiling()
    try:
        with ended_by_signals():
            app(prog_name="cohortq")
    except CohortqError as error:
        say(f"Error: {error}")
        sys.exit(1 if isinstance(error, StudyFailed) else 2)
    finally:
        gc.freeze()  # spares the collection at exit
