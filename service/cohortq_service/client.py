"""The Python client."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

from cohortq.errors import CohortqWarning

# Other imports are made where they are used: the command line loads this module, and must start quickly.
if TYPE_CHECKING:
    import pandas as pd

    from cohortq.spec.loading import SpecSource
    from cohortq_db.studies import Progress


class Client:
    """Submits studies, and reads their progress and results as DataFrames.

    An argument left out comes from COHORTQ_DATABASE_URL, COHORTQ_BROKER_URL or COHORTQ_HOME. In the methods,
    `spec` is the path of a TOML file or a dict of the same keys, `data` takes the place of its `data.path`,
    `overrides` maps dotted keys to values, and `study` is an id or a name.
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
        from cohortq.study import prepare_study

        return prepare_study(spec, overrides, data).describe()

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
        from cohortq.study import prepare_study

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
        from cohortq.study import prepare_study
        from cohortq_service.service import raise_if_failed

        study = self._service.store(prepare_study(spec, overrides, data), chunk_size=chunk_size)
        raise_if_failed(self._service.run(study, workers, lambda _: None))
        return self._service.results(self._noted(study), {})

    def wait(self, study: int | str, *, timeout: float | None = None) -> None:
        """Wait for a study to end. Raises StudyFailed if it fails, and TimeoutError after `timeout` seconds."""
        from cohortq_service.service import raise_if_failed

        raise_if_failed(self._service.wait(study, lambda _: None, timeout))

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

    def results(self, study: int | str, *, replicates: bool = False, **keys: Any) -> pd.DataFrame:
        """The result table, or each replicate's. `keys` filters it: results(1, quantity="risk", time=[60, 120]).

        The study's notes, and any analysis that failed, are issued as CohortqWarning.
        """
        progress = self._noted(study)
        return (
            self._service.replicates(progress, keys) if replicates else self._service.results(progress, keys)
        )

    def coefficients(self, study: int | str, **keys: Any) -> pd.DataFrame:
        """The coefficients of every model fitted to the full data, filtered by `analysis` or `term`."""
        return self._service.coefficients(self._service.summarised(study), keys)

    def simulated(self, study: int | str, **keys: Any) -> pd.DataFrame:
        """A sample of the g-formula's simulated person-periods, filtered by `analysis` or `strategy`."""
        return self._service.simulated(self._service.summarised(study), keys)

    def _noted(self, study: int | str) -> Progress:
        from cohortq_db.results import notes

        progress = self._service.summarised(study)
        for note in filter(None, (*notes(self._service.database, progress.id), progress.error)):
            warnings.warn(str(note), CohortqWarning, stacklevel=3)
        return progress


def _progress_frame(*studies: Progress) -> pd.DataFrame:
    import pandas as pd

    from cohortq_db.studies import Progress

    frame = pd.DataFrame(map(asdict, studies), columns=[*Progress.__dataclass_fields__])
    for name in ("submitted_at", "finished_at"):
        frame[name] = pd.to_datetime(frame[name].astype(float).round(3), unit="s", utc=True)
    return frame.assign(error=[study.error or "" for study in studies])
