"""The vocabulary of the result table: its columns, its keys and its quantities."""

from collections.abc import Collection
from typing import Any, NamedTuple

KEYS = ("scenario", "analysis", "quantity", "strategy", "outcome", "term", "time")
VALUES = ("estimate", "se", "lower", "upper", "replicates", "failed")
MEASURES = ("truth", "bias", "relative_bias", "empirical_se", "model_se", "rmse", "coverage", "power")
SIMULATION_VALUES = tuple(name + suffix for name in MEASURES for suffix in ("", "_mcse"))

SOME_RESAMPLES = "some resamples failed, so the intervals rest on the others."  # a reason, in a simulation
ColumnLists = dict[str, list[Any]]  # a small table, by column


def result_columns(simulation: bool) -> tuple[str, ...]:
    return KEYS + VALUES + (SIMULATION_VALUES if simulation else ())


class Key(NamedTuple):
    """What one number of an analysis is."""

    quantity: str
    strategy: str = ""
    outcome: str = ""
    term: str = ""
    time: float | None = None


class Quantity(NamedTuple):
    null: float | None = None  # the value that means no effect
    diagnostic: bool = False  # describes the data in hand, so a resample does not give it
    log_scale: bool = False  # is above 0, and has its normal intervals made on the log scale
    probability: bool = False
    counts_events: bool = False  # is 0 where there are none


_DIAGNOSTICS = (
    *("weight_mean", "weight_max", "effective_n", "nonpositivity", "imbalance", "weighted_imbalance"),
    *("test_statistic", "artificially_censored", "variance_inflation"),
    *("risk_mc_error", "risk_difference_mc_error", "intervened", "intervened_time", "aic"),
    *("mean_mc_error", "mean_difference_mc_error"),
    *("rate", "observed_rate", "observed_mean", "sd", "observed_sd"),
    *("proportionality_test", "proportionality_p", "person_time", "events", "expected_events"),
    *(
        "greatest_dose",
        "trials",
        "followers",
        "bounded",
        "risk_band",
        "risk_difference_band",
        "mean_band",
        "mean_difference_band",
    ),
)
QUANTITIES = {
    **dict.fromkeys(("log_hr", "log_rr", "log_time_ratio", "psi"), Quantity(null=0.0)),
    **dict.fromkeys(("log_or", "log_rate_ratio", "excess_rate_ratio", "coefficient"), Quantity(null=0.0)),
    **dict.fromkeys(("mean_difference", "difference_of_differences"), Quantity(null=0.0)),
    **dict.fromkeys(("risk_difference", "prevented_per_1000"), Quantity(null=0.0)),
    **dict.fromkeys(("rmst_difference", "time_lost_difference"), Quantity(null=0.0)),
    **dict.fromkeys(("hr", "rr", "time_ratio", "risk_ratio"), Quantity(null=1.0, log_scale=True)),
    **dict.fromkeys(
        ("or", "rate_ratio", "mean_ratio", "ratio_of_ratios"), Quantity(null=1.0, log_scale=True)
    ),
    "smr": Quantity(null=1.0, log_scale=True, counts_events=True),
    "incidence_rate": Quantity(log_scale=True, counts_events=True),
    **dict.fromkeys(("risk", "observed_risk"), Quantity(probability=True)),
    **dict.fromkeys(("rmst", "time_lost", "mean", "e_value", "e_value_limit"), Quantity()),
    "shape": Quantity(log_scale=True),
    **dict.fromkeys(_DIAGNOSTICS, Quantity(diagnostic=True)),
}


def quantity(name: str) -> Quantity:
    """A method from another package may bring its own."""
    return QUANTITIES.get(name, Quantity())


def diagnostic_keys(keys: Collection[Key]) -> set[Key]:
    """Of one analysis. A `mean` is a result, unless it describes a g-formula's variable, which also has an `sd`."""
    described = {key.outcome for key in keys if key.quantity == "sd"}
    return {
        key
        for key in keys
        if quantity(key.quantity).diagnostic or (key.quantity == "mean" and key.outcome in described)
    }


class Coefficient(NamedTuple):
    model: str
    term: str
    estimate: float | None
    se: float | None


class Failure(NamedTuple):
    """A replicate that gave no value for some rows of an analysis. Replicate 0 is the full data."""

    replicate: int
    analysis: str
    reason: str
