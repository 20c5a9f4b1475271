"""What a study's plan offers, whatever its source of data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from cohortq.batch import Batch
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, suggest
from cohortq.methods import METHODS
from cohortq.methods.base import Method
from cohortq.spec.schema import Spec, validated
from cohortq.streams import Stream

WORK_A_SECOND = 4e8
OVERHEAD = 4e4  # of one analysis in one replicate, in the same unit as Estimator.work
_threads = cache(ThreadpoolController)


def one_thread() -> Any:
    """BLAS splits a sum by the number of its threads, which would show in the last bits."""
    return _threads().limit(limits=1)


class Plan(ABC):
    scenarios: list[str]
    replicates: int

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def run(self, scenario: str, first: int, count: int) -> Batch:
        """Replicates are numbered from 1. Number 0, alone, is the full-data estimate or the truth."""
        with one_thread(), np.errstate(over="ignore"):  # the collector leaves an infinite value empty
            return self._reference(scenario) if first == 0 else self._replicates(scenario, first, count)

    @abstractmethod
    def _reference(self, scenario: str) -> Batch: ...

    @abstractmethod
    def _replicates(self, scenario: str, first: int, count: int) -> Batch: ...

    @abstractmethod
    def check(self) -> float:
        """Raise whatever can be known to be wrong without fitting. Gives a guess at the seconds a replicate."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What would run, for a user."""

    def _stream(self, scenario: str, replicate: int, name: str) -> Stream:
        return Stream(self.spec.seed, scenario, replicate, name)

    def _compile(self, cohort: Cohort) -> dict[str, Method]:
        methods = {}
        for name, given in self.spec.analyses.items():
            kind = given.get("method")
            if not isinstance(kind, str) or kind not in METHODS:
                found = "this key is missing." if kind is None else f"there is no method '{kind}'."
                raise InputError(f"analyses.{name}.method: {found} {suggest(str(kind or ''), METHODS)}")
            options = validated(METHODS[kind].Options, given, f"analyses.{name}")
            with in_analysis(name):
                methods[name] = METHODS[kind](options, cohort, {**self.spec.terms, **options.terms})
            methods[name].level = self.spec.bootstrap.level
        return methods

    def _describe_analyses(self) -> str:
        return "Analyses: " + ", ".join(
            f"{name} ({given['method']})" for name, given in self.spec.analyses.items()
        )


@contextmanager
def in_analysis(name: str) -> Iterator[None]:
    """Before anything runs, data that can give no estimate are bad input."""
    try:
        yield
    except (InputError, EstimationError) as error:
        key = str(error).split(" ")[0]
        raise InputError(f"analyses.{name}{'.' if key.endswith(':') else ': '}{error}") from None
