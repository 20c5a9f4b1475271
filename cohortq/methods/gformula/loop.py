"""The program of the Monte Carlo loop: all strategies at once, for one period."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

from cohortq.analysis.strategies.support import Support
from cohortq.data.cohort import Layout
from cohortq.engine.builder import Builder, Memory, Value
from cohortq.engine.program import Program
from cohortq.engine.strategies import NATURAL, Rules, rule_trees
from cohortq.engine.survival import carry
from cohortq.engine.world import Observed, World
from cohortq.errors import located
from cohortq.kernels.machine import Op
from cohortq.language.tree import Call, Expression, Name, Number, walk
from cohortq.methods.gformula.drawing import Drawing
from cohortq.methods.gformula.equations import Equation
from cohortq.methods.gformula.first_period import FirstPeriod

# What a program puts out: what a resample needs, that and the natural course, or every pseudo-person's rows.
Detail = Literal["risks", "course", "rows"]


@dataclass
class Loop:
    layout: Layout
    variables: list[Equation]
    causes: list[Equation]  # the outcomes that are not eliminated
    measures: list[Equation]  # the outcomes that are measured once
    strategies: Mapping[str, Rules]
    following: Expression | None
    first_period: FirstPeriod
    described: Mapping[str, Expression]  # what the natural course is compared with the data on
    supports: Mapping[str, Support]  # of the numbers that strategies set

    @property
    def is_random(self) -> bool:
        """If not, one copy of each person gives the exact answer."""
        trees = [
            tree for rules in self.strategies.values() for rule in rules.values() for tree in rule_trees(rule)
        ]
        return any(e.kind for e in self.variables) or any(Call("random", ()) in walk(tree) for tree in trees)

    def compile(
        self,
        chosen: Mapping[str, int],
        detail: Detail,
        aliased: bool,
        never_true: Collection[Expression] = (),
    ) -> tuple[Program, set[str]]:
        """Also gives the columns that the program takes to be fixed. `chosen` has each equation's candidate."""
        builder = Builder()
        alive = []
        carried = set()
        for strategy, rules in self.strategies.items():
            with located(f"strategies.{strategy}" if rules else ""):
                world, hazards, following = self.period(builder, rules, chosen, aliased, never_true)
                means = [
                    self._mean_at_its_time(world, equation, chosen, aliased) for equation in self.measures
                ]
                alive.append(self._follow(world, strategy, following, hazards, means, detail))
                world.close()
            carried |= world.carried
        builder.stop_without(alive)
        return Program(builder), carried

    def period(
        self,
        builder: Builder,
        rules: Rules,
        chosen: Mapping[str, int],
        aliased: bool,
        never_true: Collection[Expression] = (),
    ) -> tuple[World, list[Value], Value | None]:
        """One strategy's world, not yet closed; each cause's hazard in it; and who is still followed."""

        def drawing(equation: Equation) -> Drawing:
            return Drawing(equation, chosen.get(equation.name, 0), self.first_period, aliased=aliased)

        drawn = {equation.name for equation in self.variables}
        altered = {*rules, *self.first_period.drawn, *self.first_period.follows}
        world = World(builder, self.layout, rules, drawn, altered)
        world.never_true = never_true
        world.live(map(drawing, self.variables))
        hazards = [drawing(equation).mean(world) for equation in self.causes]
        with located("while"):
            return world, hazards, world.optional(self.following)

    def _mean_at_its_time(
        self, world: World, equation: Equation, chosen: Mapping[str, int], aliased: bool
    ) -> Value:
        assert equation.at is not None
        is_due = world.value(Call("==", (Name(str(self.layout.time)), Number(equation.at - 1))))
        return Drawing(equation, chosen.get(equation.name, 0), self.first_period, aliased=aliased).mean(
            world, is_due
        )

    def _follow(
        self,
        world: World,
        strategy: str,
        following: Value | None,
        hazards: list[Value],
        means: list[Value],
        detail: Detail,
    ) -> Value:
        builder = world.builder
        sampling = self.layout.sampling_weight
        weight = builder.input(Observed(Name(sampling))) if sampling and detail != "rows" else None
        survival = carry(builder, following, hazards, weight)

        def tally(*key: str, of: Value) -> None:
            builder.tally((strategy, *key), builder.apply(Op.WEIGH, survival.before, of))

        if detail == "rows":
            builder.record((strategy, "survival"), survival.before)
            for name in (equation.name for equation in self.variables):
                builder.record((strategy, "variable", name), world.value(Name(name)))
            for equation, hazard in zip(self.causes, hazards, strict=True):
                builder.record((strategy, "hazard", equation.name), hazard)
            for equation, mean in zip(self.measures, means, strict=True):
                builder.record((strategy, "mean", equation.name), mean)
            return survival.after

        builder.tally((strategy, "at risk"), survival.before)
        for equation, events in zip(self.causes, survival.events, strict=True):
            builder.tally((strategy, "events", equation.name), events)
        for equation, mean in zip(self.measures, means, strict=True):
            builder.tally((strategy, "alive"), survival.after)
            builder.tally(
                (strategy, "measured", equation.name), builder.apply(Op.WEIGH, survival.after, mean)
            )
        if world.undetermined is not None:
            tally("undetermined", of=world.undetermined)
        if detail == "course" and world.changed is not None:
            changed = builder.apply(Op.EQUAL, world.changed, builder.one)
            memory = Memory()
            before = builder.recall(memory, 1, [builder.zero])
            memory.now = builder.apply(Op.MAX, before, changed)
            tally("changed", of=changed)
            tally("first changed", of=builder.apply(Op.SUBTRACT, memory.now, before))
            for name in (name for name in self.supports if name in world.changes):
                lacking = world.value(self.supports[name].lacking(Name(name)))
                tally("unsupported", name, of=builder.apply(Op.AND, world.changes[name], lacking))
        if detail == "course" and strategy == NATURAL:
            for label, tree in self.described.items():
                tally("sum", label, of=(value := world.value(tree)))
                tally("squares", label, of=builder.apply(Op.MULTIPLY, value, value))
        return survival.after
