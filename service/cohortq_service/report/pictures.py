"""Which figures a study gets."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import matplotlib
import pandas as pd

from cohortq.results.description import OfAnalysis
from cohortq_service.report import cohort_figures, curve_figures, effect_figures
from cohortq_service.report.blocks import Picture
from cohortq_service.report.disclosure import Disclosure
from cohortq_service.report.drawing import SETTINGS
from cohortq_service.report.labels import Labels


def by_file_name(pictures: Iterable[Picture]) -> dict[str, Picture]:
    """Draws them. The names are safe for files."""
    with matplotlib.rc_context(SETTINGS):
        drawn = list(pictures)
    names: dict[str, Picture] = {}
    for picture in drawn:
        name = re.sub(r"[^\w-]", "_", f"{picture.analysis}-{picture.name}".lstrip("-"))
        names[f"{name}-{len(names)}" if name.casefold() in map(str.casefold, names) else name] = picture
    return names


def time_axis(spec: Mapping[str, Any], labels: Labels) -> str:
    return labels.variable(spec["data"]["time"] or spec["data"]["exit"] or "time")


def of_cohort(
    results: pd.DataFrame,
    spec: Mapping[str, Any],
    described: Mapping[str, OfAnalysis],
    labels: Labels,
    disclosure: Disclosure,
) -> Iterator[Picture]:
    """`results` have their labels already."""
    exposures = {
        name: labels.key(exposure)
        for name, analysis in described.items()
        if (exposure := analysis["baseline"] and analysis["baseline"]["exposure"])
    }
    people = {name: disclosure.count(analysis["size"]["people"]) for name, analysis in described.items()}
    compared = chain(
        effect_figures.ratios_side_by_side(results, exposures, people), effect_figures.side_by_side(results)
    )
    yield from (Picture("", *drawn) for drawn in compared)
    for name, rows in results.groupby("analysis", sort=False):
        keys = spec["analyses"][name]
        description = described.get(name)
        at_risk = description["at_risk"] if description else None
        axis = curve_figures.TimeAxis(
            "Periods since a trial's start" if keys["method"] == "target_trials" else time_axis(spec, labels),
            has_every_time=not keys.get("times") and not disclosure.applies,
            ticks=at_risk["times"] if at_risk and keys["method"] not in ("target_trials", "sncftm") else [],
            at_risk={
                labels.key(curve) if "=" in curve else curve: list(map(disclosure.count, people))
                for curve, people in (at_risk["people"] if at_risk else {}).items()
            },
        )
        figures = chain(
            curve_figures.risks(rows, axis, are_steps=keys["method"] in ("weighted_km", "snaftm")),
            curve_figures.natural_course(rows, axis),
            cohort_figures.forest(rows),
            effect_figures.rates(rows, labels.variable(str(keys.get("excess"))), disclosure),
            effect_figures.means(rows),
            effect_figures.subgroups(rows),
            effect_figures.proportionality(rows),
            effect_figures.e_values(rows),
            cohort_figures.test_curve(rows, spec["bootstrap"]["level"]),
            cohort_figures.overlap(description["overlap"] if description else None, labels, disclosure),
            cohort_figures.weights(rows, axis.label),
        )
        yield from (Picture(name, *drawn) for drawn in figures)
