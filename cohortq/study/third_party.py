"""Finding a method or a generator by name, and fitting one from another package to the inner interfaces."""

from collections.abc import Iterable
from importlib.metadata import entry_points
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from cohortq import extension
from cohortq.analysis.contract import Context, Estimates, Estimator, Explanation, Method
from cohortq.analysis.estimand import Estimand
from cohortq.analysis.streams import Stream
from cohortq.common.arrays import Floats
from cohortq.data.cohort import Cohort
from cohortq.errors import InputError, suggest
from cohortq.generators import GENERATORS
from cohortq.generators.base import Generator, Source, Truth
from cohortq.language.checker import condition, number
from cohortq.language.parser import parse
from cohortq.methods import METHODS
from cohortq.results.vocabulary import Key
from cohortq.spec.schema import Simulation


def find_method(name: str) -> type[Method]:
    return METHODS.get(name) or type(
        name, (_Method,), {"theirs": _load("method", name, METHODS, extension.Method)}
    )


def find_generator(name: str) -> type[Generator]:
    return GENERATORS.get(name) or type(
        name, (_Generator,), {"theirs": _load("generator", name, GENERATORS, extension.Generator)}
    )


def _load(kind: str, name: str, ours: Iterable[str], base: type) -> type:
    points = entry_points(group=f"cohortq.{kind}s")
    if name not in points.names:
        raise InputError(f"there is no {kind} '{name}'. {suggest(name, [*ours, *sorted(points.names)])}")
    try:
        loaded = points[name].load()
    except Exception as error:
        raise InputError(
            f"the {kind} '{name}' cannot be loaded ({error!r}). Reinstall its package."
        ) from None
    if not (isinstance(loaded, type) and issubclass(loaded, base)):
        raise InputError(f"the {kind} '{name}' is not a cohortq.extension.{base.__name__}. Tell its authors.")
    return loaded


class _AnyKeys(BaseModel):
    model_config = ConfigDict(extra="allow")


class _AnyOptions(_AnyKeys):
    method: str
    where: str | None = None
    terms: dict[str, str] = {}


def _key(result: extension.Result) -> Key:
    return Key(
        result.quantity,
        result.strategy,
        result.outcome,
        result.term,
        None if result.time is None else float(result.time),
    )


class _Method(Method):
    Options: ClassVar[Any] = _AnyOptions
    theirs: type[extension.Method]

    def __init__(self, options: _AnyOptions, cohort: Cohort, context: Context) -> None:
        super().__init__(options, cohort, context)
        self.inner = self.theirs(options.model_extra or {})
        self.where = condition(options.where, cohort.scope)
        self.trees = {source: number(parse(source), cohort.scope) for source in self.inner.columns}

    def prepare(self, cohort: Cohort) -> Estimator:
        return _Estimator(self, cohort)


class _Estimator(Estimator):
    def __init__(self, method: _Method, cohort: Cohort) -> None:
        rows = cohort.at_risk[cohort.holds(method.where, cohort.at_risk, "where")]
        self._inner = method.inner
        self._person = cohort.person[rows]
        self.work = 1000.0 * len(rows)
        self._data = {
            name: cohort.known(tree, rows, name, "or leave those rows out")
            for name, tree in method.trees.items()
        }
        for values in self._data.values():
            values.flags.writeable = False  # every resample sees the same arrays

    def _run(self, counts: Floats, stream: Stream) -> Estimates:
        results = list(self._inner.estimate(self._data, counts, stream.generator()))
        estimate, se = np.array([(r.estimate, r.se) for r in results], dtype=float).reshape(-1, 2).T
        return Estimates(tuple(map(_key, results)), estimate, se)

    def estimate(self, stream: Stream) -> Estimates:
        return self._run(np.ones(len(self._person)), stream)

    def resample(self, counts: Floats, stream: Stream) -> Estimates:
        return self._run(counts[self._person], stream)

    def explain(self, stream: Stream) -> Explanation:
        return Explanation([], [])


class _Generator(Generator):
    Parameters: ClassVar[Any] = _AnyKeys
    theirs: type[extension.Generator]

    def __init__(self, parameters: _AnyKeys, simulation: Simulation, source: Source | None = None) -> None:
        self._inner = self.theirs(parameters.model_extra or {})
        self.shape = {"id": "id", **self._inner.shape}

    def generate(self, random: np.random.Generator) -> dict[str, Floats]:
        columns = {
            name: np.array(values, dtype=float) for name, values in self._inner.generate(random).items()
        }
        if (
            "id" not in columns
            or len({values.shape for values in columns.values()}) > 1
            or (np.diff(columns["id"]) < 0).any()
        ):
            raise InputError(
                "the generator must give columns of one length, in order of a column 'id'. Tell its authors."
            )
        return columns | {"id": np.cumsum(np.diff(columns["id"], prepend=-np.inf) > 0, dtype=float)}

    def truths(self, n: int, random: np.random.Generator, estimand: Estimand) -> dict[Key, Truth]:
        return {
            _key(truth): Truth(truth.estimate, truth.se or 0.0) for truth in self._inner.truths(n, random)
        }
