"""What a study's plan offers, whatever its source of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from cohortq.analysis.contract import Context, Method
from cohortq.analysis.streams import Stream
from cohortq.common.notes import Note
from cohortq.data.cohort import Cohort
from cohortq.errors import EstimationError, InputError, located, suggest
from cohortq.methods import METHODS
from cohortq.results.batch import Batch
from cohortq.results.e_values import HAVE_E_VALUES, NEED_FREQUENCY
from cohortq.spec.misplaced import misplaced_keys
from cohortq.spec.schema import Data, Spec, validated
from cohortq.spec.words import words_of
from cohortq.study.collector import Collector, Trace
from cohortq.study.third_party import find_method

WORK_A_SECOND = 8e8
OVERHEAD = 4e4  # of one analysis in one replicate, in the same unit as Estimator.work
_threads = cache(ThreadpoolController)


def one_thread() -> Any:
    """BLAS splits a sum by the number of its threads, which would show in the last bits."""
    return _threads().limit(limits=1)


class Interrupted(Exception):
    """The chunk is no longer wanted."""


class Plan(ABC):
    scenarios: list[str]
    replicates: int

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def run(
        self, scenario: str, first: int, count: int, *, stop: Callable[[], bool] = bool, trace: Trace = None
    ) -> Batch:
        """Replicates are numbered from 1. Number 0, alone, is the full-data estimate or the truth.

        Raises Interrupted if `stop` is true between two replicates.
        """

        with one_thread(), np.errstate(over="ignore"):  # the collector leaves an infinite value empty
            if first == 0:
                return self._reference(scenario)
            level = None if self.spec.simulation is None else self.spec.bootstrap.level
            collector = Collector(scenario, first, count, level, trace)
            for _ in self._replicates(scenario, range(first, first + count), collector):
                if stop():
                    raise Interrupted
            return collector.batch()

    @property
    def columns_used(self) -> set[str]:
        """At least those that it reads of its table."""
        return words_of(self.spec)

    @property
    @abstractmethod
    def rows(self) -> int:
        """About how many a worker holds at a time. It is known after `check`."""

    @property
    def parts(self) -> int:
        """Pieces of the full-data estimates that workers compute first."""
        return 0

    def run_part(self, number: int) -> Batch:
        raise NotImplementedError

    def take_parts(self, parts: Sequence[Batch]) -> None:
        """Spare the full-data estimates that work. They are the same without."""
        raise NotImplementedError

    @abstractmethod
    def _reference(self, scenario: str) -> Batch: ...

    @abstractmethod
    def _replicates(self, scenario: str, numbers: range, collector: Collector) -> Iterator[None]:
        """Yields before each replicate."""

    @abstractmethod
    def check(self) -> float:
        """Raise whatever can be known to be wrong without fitting. Gives a guess at the seconds a replicate."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What would run, for a user."""

    def doubts(self) -> list[Note]:
        """What looks like a slip, as far as that shows without fitting anything."""
        options = {name: find_method(given["method"]).Options for name, given in self.spec.analyses.items()}
        return misplaced_keys(self.spec, {name: keys.model_fields for name, keys in options.items()})

    def _stream(self, scenario: str, replicate: int, name: str) -> Stream:
        return Stream(self.spec.seed, scenario, replicate, name)

    def _compile(self, cohort: Cohort, names: Iterable[str] | None = None) -> dict[str, Method]:
        methods = {}
        for name in names or self.spec.analyses:
            given = self.spec.analyses[name]
            with located(f"analyses.{name}.method"):
                if "method" not in given:
                    raise InputError(f"this key is missing. {suggest('', METHODS)}")
                kind = find_method(str(given["method"]))
            options = validated(kind.Options, given, f"analyses.{name}")
            context = Context(
                terms={**self.spec.terms, **options.terms},
                level=self.spec.bootstrap.level,
                resampled=self.spec.bootstrap.replicates > 0,
                simulated=self.spec.simulation is not None,
            )
            with in_analysis(name), one_thread():
                _require_honoured(self.spec.data, kind, given["method"])
                methods[name] = kind(options, cohort, context)
                _require_ratios(
                    methods[name], getattr(options, "e_value", False) if given["method"] in METHODS else False
                )
        return methods

    def _describe_analyses(self) -> str:
        return "Analyses: " + ", ".join(
            f"{name} ({given['method']})" for name, given in self.spec.analyses.items()
        )


def _require_honoured(data: Data, kind: type[Method], name: str) -> None:
    """Imputed copies are analysed one at a time, which any method can do."""
    for key in data.design_keys:
        if key != "imputation" and key not in kind.honours:
            able = ", ".join(f"`{other}`" for other, method in METHODS.items() if key in method.honours)
            raise InputError(
                f"the method '{name}' cannot honour `{key}` in [data]. Run it in a study without that key, or use one "
                f"of {able}."
            )


def _require_ratios(method: Method, e_value: bool | str) -> None:
    ratios = [name for name in method.ratios if name in HAVE_E_VALUES]
    if e_value and not ratios:
        raise InputError(
            "e_value: this analysis gives no ratio of risks, rates, hazards or odds. Remove this key."
        )
    if e_value is True and (unclear := [name for name in ratios if name in NEED_FREQUENCY]):
        raise InputError(
            f'e_value: that of `{unclear[0]}` depends on how common the outcome is. Write "rare" if under 15% have it '
            'by the end of follow-up, and otherwise "common".'
        )


@contextmanager
def in_analysis(name: str) -> Iterator[None]:
    """Before anything runs, data that can give no estimate are bad input."""
    try:
        yield
    except (InputError, EstimationError) as error:
        key = str(error).split(" ")[0]
        raise InputError(f"analyses.{name}{'.' if key.endswith(':') else ': '}{error}") from None
