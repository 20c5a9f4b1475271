"""The Python client."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from cohortq.common.notes import Note, issue, warning
from cohortq.errors import CohortqWarning

# Other imports are made where they are used: the command line loads this module, and must start quickly.
if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from cohortq.spec.loading import SpecSource
    from cohortq_db.studies import Progress


class Client:
    """Submits studies, and reads their progress and results as DataFrames.

    An argument left out comes from COHORTQ_DATABASE_URL, COHORTQ_BROKER_URL or COHORTQ_HOME. In the methods,
    `spec` is the path of a TOML file or a dict of the same keys, `data` takes the place of its `data.path`,
    `overrides` maps dotted keys to values, and `study` is an id or a name. A name means your own
    latest study of that name, and does not do for changing one that somebody else has submitted.
    """

    def __init__(
        self,
        database_url: str | None = None,
        broker_url: str | None = None,
        *,
        home: str | os.PathLike[str] | None = None,
    ) -> None:
        from cohortq_service.service import Service
        from cohortq_workers.settings import Settings

        self._service = Service(Settings.load(home, database_url, broker_url))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the database."""
        self._service.close()

    def upgrade(self) -> None:
        """Set up or migrate the database."""
        self._service.upgrade()

    def validate(
        self,
        spec: SpecSource,
        *,
        data: pd.DataFrame | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> str:
        """Check a spec and its data, and say what would run."""
        from cohortq.study.validation import validate

        return validate(spec, overrides, data).describe()

    def submit(
        self,
        spec: SpecSource,
        *,
        data: pd.DataFrame | None = None,
        overrides: Mapping[str, Any] | None = None,
        priority: int | None = None,
        chunk_size: int | None = None,
    ) -> int:
        """Store a study for the workers, and give its id. The same study again gives the same id."""
        from cohortq.study.preparation import prepare_study

        study = self._service.store(prepare_study(spec, overrides, data), priority, chunk_size)
        self._service.queue()
        return study

    def run(
        self,
        spec: SpecSource,
        *,
        data: pd.DataFrame | None = None,
        overrides: Mapping[str, Any] | None = None,
        workers: int | None = None,
        chunk_size: int | None = None,
    ) -> pd.DataFrame:
        """Run a study to its end on this machine, and give its results. Raises StudyFailed if it fails."""
        from cohortq.study.preparation import prepare_study
        from cohortq_service.service import raise_if_failed
        from cohortq_workers.pool import Pool

        with closing(Pool(self._service.settings)) as pool:
            study = self._service.store_for(pool, prepare_study(spec, overrides, data), chunk_size)
            raise_if_failed(self._service.run(study, workers, lambda _: None, pool))
        return self._results(study, False, {})

    def wait(self, study: int | str, *, timeout: float | None = None) -> None:
        """Wait for a study to end. Raises StudyFailed if it fails, and TimeoutError after `timeout` seconds."""
        from cohortq_service.service import raise_if_failed

        raise_if_failed(*self._service.wait([self._service.find(study).id], lambda _: None, timeout))

    def list(self) -> pd.DataFrame:
        """A row for each study."""
        from cohortq_db.studies import all_studies

        return _progress_frame(*all_studies(self._service.database))

    def status(self, study: int | str) -> pd.DataFrame:
        """The study's row of `list`, with `running` (chunks), `seconds_left`, and `stalled` (why, or empty)."""
        status = self._service.status(study)
        left = float("nan") if status.seconds_left is None else status.seconds_left
        return _progress_frame(status.progress).assign(
            running=status.running, seconds_left=left, stalled=status.stalled or ""
        )

    def failures(self, study: int | str) -> pd.DataFrame:
        """The replicates that have failed so far, counted by reason."""
        import pandas as pd

        from cohortq_db.studies import failures

        rows = failures(self._service.database, self._service.find(study).id)
        return pd.DataFrame(rows, columns=["scenario", "analysis", "reason", "replicates"])

    def results(
        self, study: int | str | Sequence[int | str], *, replicates: bool = False, **keys: Any
    ) -> pd.DataFrame:
        """The result table, or each replicate's. `keys` filters it: results(1, quantity="risk", time=[60, 120]).

        The study's notes, and any analysis that failed, are issued as CohortqWarning. The results of an
        unfinished study have a further column, `partial`. With a list of studies, the table begins with
        `study_id` and `study`.
        """
        from cohortq_service import comparison
        from cohortq_service.findings import Findings

        if isinstance(study, str) or not isinstance(study, Iterable):
            return self._results(study, replicates, keys)
        several = self._service.findings_of_each([*study])
        table = comparison.stacked(several, Findings.replicates if replicates else Findings.results, keys)
        issue(comparison.notes_of(several), stacklevel=2)
        return table

    def compare(
        self, *studies: int | str | Sequence[int | str], **keys: Any
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The studies' results side by side, with columns such as `estimate_4`, and what differs in their specs."""
        from cohortq_service import comparison
        from cohortq_service.findings import Findings

        several = self._service.findings_of_each(_flattened(studies))
        records = {one.study.id: self._service.provenance(one.study) for one in several}
        table = comparison.stacked(several, Findings.results, keys)
        issue(comparison.notes_of(several), stacklevel=2)
        return comparison.side_by_side(table, [*records]), comparison.differences(records)

    def export(self, study: int | str, folder: str | os.PathLike[str]) -> Path:
        """Write the study's spec and its stored data, ready to run, and give the spec's path."""
        progress = self._service.find(study)
        issue(self._service.notes_on_data(progress), stacklevel=2)
        return self._service.export(progress, Path(folder))

    def rerun(
        self,
        study: int | str,
        *,
        overrides: Mapping[str, Any] | None = None,
        here: bool = False,
        workers: int | None = None,
        priority: int | None = None,
    ) -> int:
        """Make a new study from a stored spec and its data, and give its id. It is queued, or else run `here`.

        An override of None removes its key.
        """
        from cohortq_service.service import raise_if_failed

        new = self._service.store(self._service.again(self._service.find(study), overrides), priority)
        if here:
            raise_if_failed(self._service.run(new, workers, lambda _: None))
        else:
            self._service.queue()
        return new

    def notes(self, study: int | str) -> pd.DataFrame:
        """A row for each note: `scenario`, `analysis`, `message`, and `level` ("warning" or "information")."""
        import pandas as pd

        return pd.DataFrame(self._service.findings(study).notes(), columns=Note._fields)

    def coefficients(self, study: int | str, **keys: Any) -> pd.DataFrame:
        """The coefficients of every model fitted to the full data, filtered by `analysis` or `term`."""
        return self._service.findings(study).coefficients(keys)

    def simulated(self, study: int | str, **keys: Any) -> pd.DataFrame:
        """A sample of the g-formula's simulated person-periods, filtered by `analysis` or `strategy`."""
        return self._service.findings(study).simulated(keys)

    def report(self, study: int | str, path: str | os.PathLike[str], *, min_count: int | None = None) -> None:
        """Write the study's report, as .html, .docx or .tex. With `min_count`, smaller counts of people are hidden."""
        from cohortq_service.report.writing import write_report

        write_report(self._service.report(self._service.find(study), min_count), Path(path))

    def figures(self, study: int | str, *, min_count: int | None = None) -> dict[str, Figure]:
        """The report's figures, by name, to restyle or to save with `savefig`."""
        report = self._service.report(self._service.find(study), min_count)
        return {name: picture.figure for name, picture in report.pictures.items()}

    def cancel(self, study: int | str) -> None:
        """Stop a study. Finished chunks are kept."""
        self._service.cancel(self._service.find_to_change(study))

    def resume(self, study: int | str) -> None:
        """Queue a study that was cancelled, or whose chunks failed."""
        self._service.resume(self._service.find_to_change(study))
        self._service.queue()

    def extend(self, study: int | str, replicates: int) -> None:
        """Queue further replicates, up to this new total for each scenario."""
        self._service.extend(self._service.find_to_change(study), replicates)
        self._service.queue()

    def delete(self, study: int | str) -> None:
        """Remove a study for good."""
        self._service.delete(self._service.find_to_change(study))

    def replay(
        self, study: int | str, replicate: int, *, scenario: str | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """One replicate's results and its data set, computed in this process. Tracebacks are issued as warnings."""
        warn = partial(warnings.warn, category=CohortqWarning, stacklevel=2)
        replayed = self._service.replay(self._service.find(study), replicate, scenario, warn)
        return replayed.results(warn), replayed.data()

    def provenance(self, study: int | str) -> dict[str, Any]:
        """The study's `spec`, `seed`, `data_hash`, `code_version` and `packages`."""
        return self._service.provenance(self._service.find(study))

    def _results(self, study: int | str, replicates: bool, keys: Mapping[str, Any]) -> pd.DataFrame:
        findings = self._service.findings(study)
        table = findings.replicates(keys) if replicates else findings.results(keys)
        issue(findings.notes(), stacklevel=3)
        if findings.study.error:
            issue([warning(findings.study.error)], stacklevel=3)
        return table


def _flattened(studies: Iterable[int | str | Sequence[int | str]]) -> list[int | str]:
    flat: list[Any] = []
    for given in studies:
        flat += given if isinstance(given, list | tuple) else [given]
    return flat


def _progress_frame(*studies: Progress) -> pd.DataFrame:
    import pandas as pd

    from cohortq_db.studies import Progress

    frame = pd.DataFrame(map(asdict, studies), columns=[*Progress.__dataclass_fields__])
    for name in ("submitted_at", "finished_at"):
        frame[name] = pd.to_datetime(frame[name].astype(float).round(3), unit="s", utc=True)
    return frame.assign(
        error=[study.error or "" for study in studies], owner=[study.owner or "" for study in studies]
    )
