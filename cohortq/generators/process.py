"""Running a process on the engine: to make a data set, or to find its risks under strategies.

The equations may be declared in a spec, or fitted to a cohort.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from cohortq.analysis.contrasts import contrasts, mean_times, risk_curves
from cohortq.analysis.estimand import Estimand
from cohortq.common.arrays import Floats
from cohortq.engine import draws
from cohortq.engine.builder import Builder, Value
from cohortq.engine.program import Outcome, Program
from cohortq.engine.strategies import NATURAL, Rules, Strategies
from cohortq.engine.survival import carry
from cohortq.errors import InputError, located
from cohortq.generators.base import Truth
from cohortq.kernels.groups import followed_rows
from cohortq.kernels.machine import Op
from cohortq.results.vocabulary import Key

_PARTS = 20  # of a truth, whose spread gives its Monte Carlo error
_PIECE = 100_000  # person-periods made at a time


class Period(NamedTuple):
    """One period of one world."""

    columns: Mapping[str, Value]  # what a data set shows, besides the endings
    following: Value | None
    at_risk: Value | None
    hazards: Mapping[str, Value]  # of censoring, then of the outcomes
    invalid: Mapping[str, Value]  # by message: where the process is not defined


class Piece(NamedTuple):
    """Some people, run through a program."""

    outcome: Outcome
    fixed: Mapping[str, Floats]  # their baseline columns, in the order of the records


class Process(ABC):
    time: str
    origin: float = 0.0  # the time of period 0
    periods: int
    outcomes: Sequence[str]
    strategies: Mapping[str, Rules]
    hidden: Collection[str] = ()  # unmeasured, so not in a data set

    def __init__(self) -> None:
        self._generating = cache(self._compile_data)

    @abstractmethod
    def period(self, builder: Builder, rules: Rules) -> Period: ...

    @abstractmethod
    def compile(self, strategies: Strategies) -> dict[str, Rules]: ...

    @abstractmethod
    def piece(self, program: Program, n: int, random: np.random.Generator) -> Piece: ...

    def _pieces(self, program: Program, n: int, random: np.random.Generator) -> Iterator[Piece]:
        size = max(_PIECE // self.periods, 256)
        for start in range(0, n, size):
            piece = self.piece(program, min(size, n - start), random)
            refuse_invalid(piece.outcome.tallies)
            yield piece

    def _compile_data(self) -> tuple[Program, list[str]]:
        builder = Builder()
        period = self.period(builder, {})
        events = [
            draws.bernoulli(
                builder, builder.random(f"draw {name}"), builder.where(period.at_risk, hazard, builder.zero)
            )
            for name, hazard in period.hazards.items()
        ]
        survival = carry(builder, period.following, events)
        for name, value in (*period.columns.items(), *zip(period.hazards, survival.events, strict=True)):
            if name not in self.hidden:
                builder.record(name, value)
        builder.record(None, survival.before)
        watch(builder, period.invalid, survival.before)
        builder.stop_without([survival.after])
        return Program(builder), [name for name in period.hazards if name not in self.outcomes]

    def generate(self, n: int, random: np.random.Generator) -> dict[str, Floats]:
        program, censoring = self._generating()
        columns: dict[str, Floats] = {}
        rows = people = 0
        for piece in self._pieces(program, n, random):
            records = dict(piece.outcome.records)
            followed = records.pop(None)
            person, period, place, ids = followed_rows(followed, people)
            sources = {
                name: (values, person) for name, values in piece.fixed.items() if name not in self.hidden
            }
            sources |= {str(name): (values.ravel(), place) for name, values in records.items()}
            # Room for every period of everybody: the system gives no memory to the part that is never written.
            columns = columns or {name: np.empty(n * self.periods) for name in ("id", self.time, *sources)}
            rows_of_piece = slice(rows, rows + len(ids))
            columns["id"][rows_of_piece] = ids
            columns[self.time][rows_of_piece] = period + self.origin
            for name, (values, index) in sources.items():
                values.take(index, out=columns[name][rows_of_piece], mode="wrap")
            rows = rows_of_piece.stop
            people = int(ids[-1]) if len(ids) else people
        if not people:
            raise InputError("simulation.while: this holds for nobody, so there are no rows. Widen it.")
        columns = {name: values[:rows] for name, values in columns.items()}
        for cause in censoring:  # the outcome of the period in which someone is lost is not known
            for name in self.outcomes:
                columns[name][columns[cause] == 1] = np.nan
        return columns

    def _compile_truth(self, strategies: Mapping[str, Rules], causes: Sequence[str]) -> Program:
        builder = Builder()
        alive = []
        for strategy, rules in strategies.items():
            with located(f"simulation.strategies.{strategy}" if rules else ""):
                period = self.period(builder, rules)
            hazards = [builder.where(period.at_risk, period.hazards[name], builder.zero) for name in causes]
            survival = carry(builder, period.following, hazards)
            builder.tally(strategy, builder.where(period.at_risk, survival.before, builder.zero))
            for name, events in zip(causes, survival.events, strict=True):
                builder.tally((strategy, "events", name), events)
            watch(builder, period.invalid, survival.before)
            alive.append(survival.after)
        builder.stop_without(alive)
        return Program(builder)

    def check(self, random: np.random.Generator) -> None:
        """Raise what is wrong with any strategy, as far as a few people show it."""
        list(self._pieces(self._compile_truth(self.strategies, self.outcomes), 1000, random))

    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        """Risks without censoring, and with the outcomes that the analysis takes for censoring eliminated."""
        causes = tuple(name for name in self.outcomes if name in estimand.causes)
        if not causes or len(causes) < len(estimand.causes) or estimand.reference is None:
            return {}
        strategies = {**self.strategies, **self._borrowed(json.loads(estimand.strategies))}
        program = self._compile_truth(strategies, causes)
        parts = [
            _added(piece.outcome.tallies for piece in self._pieces(program, -(-n // _PARTS), random))
            for _ in range(_PARTS)
        ]
        total = _added(parts)
        earliest_entry = int(np.argmax(total[NATURAL][0] > 0))
        rmst_start = earliest_entry if estimand.rmst_from is None else int(estimand.rmst_from - self.origin)
        whole, *others = (
            self._curves(tallies, strategies, causes, estimand.reference, rmst_start)
            for tallies in (total, *parts)
        )
        truths = {}
        for key, curve in whole.items():
            with np.errstate(invalid="ignore"):  # a part's ratio may be infinite
                errors = np.std([other[key] for other in others], axis=0, ddof=1) / np.sqrt(_PARTS)
            for k in np.flatnonzero(np.isfinite(curve)).tolist():
                truths[key._replace(time=self.origin + k + 1)] = Truth(float(curve[k]), float(errors[k]))
        return truths

    def _borrowed(self, strategies: Strategies) -> dict[str, Rules]:
        """Those of an analysis's strategies that need only the process's own variables. The rest go by their names."""
        usable: dict[str, Rules] = {}
        for name, rules in strategies.items():
            with suppress(InputError):
                compiled = self.compile({name: rules})
                self._compile_truth(compiled, self.outcomes)
                usable |= compiled
        return usable

    def _curves(
        self,
        tallies: Mapping[Hashable, Floats],
        strategies: Collection[str],
        causes: Sequence[str],
        reference: str,
        rmst_start: int,
    ) -> dict[Key, Floats]:
        risks = {
            name: risk_curves(
                causes, np.array([tallies[name, "events", cause][0] for cause in causes]), tallies[name][0]
            )
            for name in strategies
        }
        return contrasts(risks, reference) | mean_times(risks, reference, rmst_start)


def _added(
    many: Collection[Mapping[Hashable, Floats]] | Iterator[Mapping[Hashable, Floats]],
) -> dict[Hashable, Floats]:
    """The sum, over the cells too."""
    total: dict[Hashable, Floats] = {}
    for tallies in many:
        for name, values in tallies.items():
            total[name] = total.get(name, 0.0) + values.sum(axis=0, keepdims=True)
    return total


def watch(builder: Builder, invalid: Mapping[str, Value], followed: Value) -> None:
    """Count, among those followed, where the process is not defined. A world's number keeps the keys apart."""
    for message, wrong in invalid.items():
        builder.tally(_Fault(message, len(builder.tallies)), builder.apply(Op.WEIGH, wrong, followed))


class _Fault(NamedTuple):
    message: str
    number: int


def refuse_invalid(tallies: Mapping[Hashable, Floats]) -> None:
    """Name the fault that came first: the later ones may only follow from it."""
    faults = [
        (int(np.flatnonzero(sums.any(axis=0))[0]), name.number, name.message)
        for name, sums in tallies.items()
        if isinstance(name, _Fault) and sums.any()
    ]
    if faults:
        raise InputError(min(faults)[2])
