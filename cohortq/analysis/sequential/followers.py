"""Who follows a strategy through each period, and with what weight."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from cohortq.analysis.sequential.steps import Course, Step
from cohortq.common.arrays import Floats
from cohortq.results.vocabulary import Key


class Following(NamedTuple):
    """Of each period, among those who follow through it uncensored."""

    people: Floats
    effective: Floats  # Kish's number
    largest: Floats  # weight
    bounded: Floats | None  # the share whose weight was cut to the most allowed


def running_product(
    steps: Iterable[Step], ratio: Callable[[Step], Floats], people: int
) -> dict[Step, Floats]:
    """For each step's rows, the product of their person's ratios through that step."""
    product = np.ones(people)
    products = {}
    for step in steps:
        product[step.person] = products[step] = product[step.person] * ratio(step)
    return products


def following(products: Mapping[Step, Floats], sampling: Floats, most: float | None = None) -> Following:
    """`sampling` is by person. `most` is the greatest weight allowed."""
    summaries = []
    for step, product in products.items():
        if step.between:
            continue
        follows = product > 0
        people = np.count_nonzero(follows)
        weight = np.minimum(product[follows], most or np.inf)
        total = weight * sampling[step.person[follows]]
        effective = total.sum() ** 2 / (total @ total) if people else 0.0
        summaries.append(
            [people, effective, weight.max(initial=0), (weight < product[follows]).sum() / max(people, 1)]
        )
    people, effective, largest, bounded = np.array(summaries, dtype=float).T
    return Following(people, effective, largest, None if most is None else bounded)


def follower_rows(
    by_strategy: Mapping[str, Following], course: Course, *, weighted: bool
) -> dict[Key, float]:
    rows = {}
    for strategy, each in by_strategy.items():
        of_weights = {"effective_n": each.effective, "weight_max": each.largest, "bounded": each.bounded}
        for quantity, values in ({"followers": each.people} | (of_weights if weighted else {})).items():
            for period, value in enumerate([] if values is None else values.tolist()):
                rows[Key(quantity, strategy, time=course.time_of(period))] = value
    return rows
