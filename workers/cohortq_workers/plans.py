"""The studies that a worker's process has prepared, or has mapped from another process of its machine."""

import hashlib
import logging
import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial

from cohortq.common.aside import setting_aside
from cohortq.errors import InputError, ServiceError
from cohortq.spec.schema import Spec
from cohortq.study import plan_file
from cohortq.study.plans import columns_wanted, compile_plan
from cohortq.study.plans.base import Plan
from cohortq.study.plans.cohort import CohortPlan
from cohortq.version import code_version, code_version_on_disk
from cohortq_db.database import Database
from cohortq_db.datasets import load_dataset
from cohortq_db.dispatch import SHARED_BY
from cohortq_db.studies import definition, find
from cohortq_workers import sharing
from cohortq_workers.resources import give_back_memory

logger = logging.getLogger("cohortq")

LEAST_ROWS_SHARED = 100_000
_IDLE_SECONDS = 2.0  # after which a process asks whether a study that it holds has ended


def require_same_code(version: str) -> None:
    """Modules are loaded as they are needed, so files that have changed could mix two versions in one result."""
    if not version == code_version() == code_version_on_disk():
        raise ServiceError(
            f"cohortq was changed or reinstalled while it ran, and no longer is code version {version}. "
            "Start it again, and run the spec as a new study."
        )


def can_be_shared(spec: Spec) -> bool:
    """A simulation makes its data as it goes. What another package's method holds may not survive being pickled."""
    return sharing.IS_POSSIBLE and spec.simulation is None and columns_wanted(spec) is not None


@dataclass
class _Held:
    plan: Plan
    host: sharing.Host | None = None
    last_asked_for: float = 0.0


class Plans:
    def __init__(self, database: Database, patience_seconds: float, *, shared: bool) -> None:
        """`patience_seconds` is how long another process may be silent while it prepares a study for this one."""
        self._database = database
        self._patience = patience_seconds
        self._is_shared = shared
        self._held: dict[int, _Held] = {}  # the last is the latest
        self._lock = threading.Lock()

    def of(self, study: int, stop: Callable[[], bool] = bool) -> Plan:
        with self._lock:
            if (held := self._held.pop(study, None)) is None:
                self._drop(list(self._held)[: max(0, len(self._held) + 1 - SHARED_BY)])
                held = self._obtain(study, stop)
            held.last_asked_for = time.monotonic()
            self._held[study] = held
            return held.plan

    def clear(self) -> None:
        with self._lock:
            self._drop(list(self._held))

    def keep_dropping_ended_studies(self) -> None:
        """For a process that outlives its studies, and must not go on holding their data."""
        while True:
            time.sleep(_IDLE_SECONDS)
            self.drop_ended_studies()

    def drop_ended_studies(self) -> None:
        with self._lock:
            since = time.monotonic() - _IDLE_SECONDS
            idle = [study for study, held in self._held.items() if held.last_asked_for < since]
        if ended := list(filter(self._has_ended, idle)):
            with self._lock:
                self._drop(ended)

    def _has_ended(self, study: int) -> bool:
        try:
            return not find(self._database, study).active
        except InputError:  # it was deleted
            return True
        except ServiceError:
            return False

    def _drop(self, studies: list[int]) -> None:
        for host in [self._held.pop(study).host for study in studies if study in self._held]:
            if host is not None:
                host.close()
        give_back_memory()

    def _obtain(self, study: int, stop: Callable[[], bool]) -> _Held:
        spec, dataset = definition(self._database, study)
        prepare = partial(self._prepare, spec, dataset)
        if not (self._is_shared and can_be_shared(spec)):
            return _Held(prepare())
        source = sharing.host_or_file(_key(spec, dataset), self._patience, stop)
        if source is None:
            return _Held(prepare())
        if isinstance(source, sharing.Host):
            return _Held(_prepared_for_all(source, prepare), source)
        try:
            return _Held(_loaded(source))
        finally:
            os.close(source)

    def _prepare(self, spec: Spec, dataset: str | None) -> Plan:
        table = None if dataset is None else load_dataset(self._database, dataset, columns_wanted(spec))
        plan = compile_plan(spec, table)
        require_same_code(code_version())
        return plan


def hand_over(database: Database, study: int, plan: Plan) -> sharing.Host | None:
    """Offer this machine's workers the plan that was checked before `study` was stored, to spare them making it again.

    The caller must close the host, and make no more use of the plan. None if the workers must do without it.
    """
    if not can_be_shared(plan.spec) or plan.rows < LEAST_ROWS_SHARED or not find(database, study).active:
        return None
    spec, dataset = definition(database, study)
    if (host := sharing.host_if_first(_key(spec, dataset))) is None:
        return None
    assert isinstance(plan, CohortPlan)
    with ExitStack() as on_failure:
        on_failure.callback(host.close)
        try:
            plan.keep_only(columns_wanted(spec) or ())
            host.offer(_written(plan))
        except Exception:  # a worker will meet it again, and the ledger will then have the reason
            return None
        on_failure.pop_all()
    return host


def _key(spec: Spec, dataset: str | None) -> str:
    return hashlib.sha256(f"{code_version()} {dataset} {spec.model_dump()!r}".encode()).hexdigest()


def _loaded(descriptor: int) -> Plan:
    plan: Plan = plan_file.load(descriptor)
    require_same_code(code_version())
    return plan


def _prepared_for_all(host: sharing.Host, prepare: Callable[[], Plan]) -> Plan:
    try:
        plan = prepare()
        descriptor = _written(plan)
        host.offer(descriptor)
        if descriptor is not None:
            plan = _loaded(descriptor)
            give_back_memory()  # of its own copy
        return plan
    except BaseException:
        host.close()
        raise


def _written(plan: Plan) -> int | None:
    """The descriptor of its file. None if it is too small to be worth one, or if none could be written."""
    assert isinstance(plan, CohortPlan)
    plan.check()
    if plan.rows < LEAST_ROWS_SHARED:
        return None
    try:
        file = plan_file.PlanFile()
    except OSError as error:
        _say_not_shared(error)
        return None
    with closing(file), setting_aside(file.set_aside):
        plan.prepare_for_sharing()
        try:
            return file.finish(plan)
        except MemoryError:
            raise
        except Exception as error:  # a full disk, or something that cannot be pickled
            _say_not_shared(error)
            return None


def _say_not_shared(error: Exception) -> None:
    logger.warning(
        "the prepared study could not be written to the temporary folder (%s), so each worker holds its own copy. "
        "If memory is short, set TMPDIR to a local disk with room.",
        getattr(error, "strerror", None) or repr(error),
    )
