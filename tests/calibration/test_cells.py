"""That the calibration suite leaves nothing out and can fail, and a small part of it. `make calibrate` runs all."""

from dataclasses import replace
from typing import Literal, get_args, get_origin

import pytest
from pydantic import BaseModel

from calibration.cells import ANY_SHAPE, Cell, Target
from calibration.judging import PASSES, judge, study
from calibration.variants import CELLS, VARIANTS
from calibration.worlds import SHAPES
from cohortq.methods import METHODS
from cohortq.spec.schema import Source

# These name things, say what is read or stored, or add rows. They change no estimand and no error.
INERT = {"method", "like", "terms", "keep", "e_value", *(f"expected.{key}" for key in Source.model_fields)}


def inner_types(annotation):
    yield annotation
    for argument in () if get_origin(annotation) is Literal else get_args(annotation):
        yield from inner_types(argument)


def options_of(model, prefix=""):
    """Each key, and each further value of a key that has a few."""
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        choices = []
        for kind in inner_types(field.annotation):
            if get_origin(kind) is Literal:
                choices += get_args(kind)
            elif isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from options_of(kind, f"{key}.")
        yield from (f"{key}={choice}" for choice in choices if choice != field.default)
        yield key


def options_in(given, prefix=""):
    for name, value in given.items():
        if value not in ([], {}):
            yield from (prefix + name, f"{prefix}{name}={value}")
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                yield from options_in(item, f"{prefix}{name}.")
            else:
                yield f"{prefix}{name}={item}"


@pytest.mark.parametrize("method", METHODS)
def test_every_option_is_in_a_cell(method):
    cells = [cell for cell in CELLS.values() if cell.variant.method == method]
    assert {(cell.shape, cell.has_effect) for cell in cells} == {
        (s, e) for s in SHAPES for e in (False, True)
    }
    used = {option for cell in cells for option in options_in(study(cell, 1)["analyses"]["cell"])}
    assert {
        option
        for option in set(options_of(METHODS[method].Options)) - used
        if option.split("=")[0] not in INERT
    } == set()
    assert set(METHODS[method].honours) <= {key for cell in cells for key in cell.variant.data}


def test_every_variant_has_a_name_of_its_own():
    assert len(CELLS) == 2 * sum(len(variant.shapes) for variant in VARIANTS)


@pytest.mark.parametrize(
    "name",
    [
        "cox / stabilised weights / loss / effect",
        "cox / absorbing weights / delayed entry / effect",
        "weibull / its shape / spells / null",
        "poisson / unstabilised weights / one row a person / effect",
        "linear / stabilised weights / loss / effect",
        "logistic / clusters / one row a person / effect",
        "rates / an SMR, sampling weights / spells / effect",
        "rates / an excess rate / delayed entry / effect",
        "weighted_km / the effect in the exposed / one row a person / effect",
        "snaftm / an effect that depends on w / spells / effect",
        "ice / a dynamic rule / varying end / effect",
        "ltmle / a shift, under a model with the exposure's lag / loss / effect",
        "sdr / plain / competing cause / effect",
        "target_trials / per protocol / loss / effect",
        "sace / plain / competing cause / effect",
        "standardization / stabilised weights / varying end / effect",
        "weighted_km / a grace period / loss / effect",
        "weighted_km / time lost / competing cause / effect",
        "weighted_km / rmst_from / delayed entry / effect",
        "gformula / a mediator: lognormal / competing cause / effect",
        "snaftm / a dose of uneven spread / varying end / null",
        "snaftm / plain / one row a person / effect",
        "sncftm / plain / varying end / null",
    ],
)
def test_a_cell_is_calibrated(name):
    cell = CELLS[name]
    verdict = judge(cell, replicates=30 if cell.variant.bootstrap else 80)
    assert verdict.outcome in ("calibrated", "conservative"), verdict


@pytest.mark.parametrize(
    ("variant", "outcome"),
    [
        ("ice / a wrong outcome model", "shown biased"),
        ("weighted_km / wrong weight models", "shown biased"),
        ("ltmle / a wrong outcome model", "unbiased"),
        ("ltmle / wrong weight models", "unbiased"),
        ("sdr / a wrong outcome model", "unbiased"),
        ("sdr / wrong weight models", "unbiased"),
    ],
)
def test_only_the_doubly_robust_survive_one_wrong_model(variant, outcome):
    assert judge(CELLS[f"{variant} / periods / effect"], replicates=40).outcome == outcome


def test_what_cannot_be_right_is_refused_or_warned_of():
    firsts = {
        (cell.variant.method, cell.excuse): cell for cell in CELLS.values() if cell.excuse and cell.has_effect
    }
    verdicts = [judge(cell) for cell in firsts.values()]
    assert len(verdicts) > 20 and [verdict for verdict in verdicts if verdict.outcome not in PASSES] == []


PLAIN = CELLS["cox / plain / one row a person / effect"].variant


@pytest.mark.parametrize(
    ("variant", "outcome"),
    [
        (PLAIN.but("confounded", {"model": "a"}), "biased"),
        (replace(PLAIN, bootstrap={"replicates": 20, "interval": "normal", "level": 0.5}), "too narrow"),
        (PLAIN.but("sound", excuses={ANY_SHAPE: "confounding"}), "silent"),
        (PLAIN.but("misspelt", {"model": "b"}, excuses={ANY_SHAPE: "confounding"}), "another error"),
        (replace(PLAIN, target=lambda _: Target({"quantity": "log_hr", "term": "w"})), "biased"),
    ],
)
def test_a_cell_can_fail(variant, outcome):
    assert judge(Cell(variant, "one row a person", True), replicates=20).outcome == outcome
