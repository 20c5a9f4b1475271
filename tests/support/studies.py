"""Small cohorts and specs."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import cohortq
from cohortq.readers.frames import read_frame
from cohortq.readers.typing import typed
from cohortq.spec.schema import Source
from cohortq.study.preparation import prepare_study

SPELLS = {"id": "id", "exit": "time"}
PERIODS = {"id": "id", "time": "t"}
SIMULATION = {
    "name": "small",
    "seed": 3,
    "simulation": {"generator": "nonpositivity", "replicates": 12, "truth_n": 2000, "parameters": {"n": 200}},
    "analyses": {"crude": {"method": "cox", "event": "event", "model": "exposure"}},
}


def people(n=300, seed=0):
    """One row a person, with tied whole times. `a` is confounded by `z`."""
    random = np.random.default_rng(seed)
    z, group = random.normal(size=n).round(3), random.choice(["low", "mid", "top"], n)
    a = (random.random(n) < expit(0.7 * z)).astype(int)
    time = np.ceil(random.exponential(9 * np.exp(-0.5 * a - 0.6 * z - 0.3 * (group == "top"))))
    end = random.integers(4, 13, n)
    columns = {
        "z": z,
        "group": group,
        "a": a,
        "time": np.minimum(time, end),
        "event": (time <= end).astype(int),
    }
    return pd.DataFrame({"id": np.arange(1, n + 1), **columns})


def workers(n=250, seed=0, periods=8, effect=0.5, staggered=True):
    """One row a person and period. Sickness drives exposure, loss and death, and exposure drives sickness."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(1, n + 1), "z": random.normal(size=n).round(3), "a": 0})
    frame["site"] = random.choice(["east", "north", "west"], n)
    frame["t"] = random.integers(0, 3, n) if staggered else 0
    rows = []
    while len(frame := frame[frame.t < periods].copy()):

        def draw(log_odds):
            return (random.random(len(log_odds)) < expit(log_odds)).astype(int)

        frame["sick"] = draw(-1 + 0.8 * frame.a + 0.5 * frame.z)
        frame["a"] = draw(-0.3 + 1.2 * frame.a - 0.9 * frame.sick)
        frame["dose"] = (1 + 0.5 * frame.sick + 0.3 * frame.z + random.normal(size=len(frame))).round(3)
        frame["lost"] = draw(-3.2 + frame.sick)
        frame["event"] = draw(-3 + effect * frame.a + 0.9 * frame.sick + 0.3 * frame.z) * (1 - frame.lost)
        rows.append(frame)
        frame = frame[frame.lost + frame.event == 0].assign(t=lambda f: f.t + 1)
    return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)


def spec(shape, **options):
    return {"data": shape, "analyses": {"it": {"method": "cox", "event": "event", **options}}}


def noted(frame, study, **overrides):
    """The results, and the notes as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cohortq.CohortqWarning)
        results = cohortq.analyze(frame, study, overrides=overrides)
    return results, "\n".join(str(warning.message) for warning in caught)


def warned(frame, study, **overrides):
    """The notes that are warnings, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cohortq.CohortqWarning)
        cohortq.analyze(frame, study, overrides=overrides)
    return "\n".join(str(note.message) for note in caught if note.category is cohortq.CohortqWarning)


def analyse(frame, shape, **options):
    return noted(frame, spec(shape, **options))[0]


def pick(results, quantity, column="estimate", **keys):
    for key, value in {"quantity": quantity, **keys}.items():
        results = results[results[key] == value]
    assert len(results), f"no {quantity} with {keys}"
    return results[column].to_numpy()


def estimator(frame, shape, **options):
    return prepare_study(spec(shape, **options), data=frame).plan.methods["it"].reference


def copies(frame, counts):
    """The data set that a vector of counts stands for."""
    ids = np.repeat(np.sort(frame.id.unique()), np.asarray(counts, dtype=int))
    return pd.DataFrame({"old": ids, "id": np.arange(len(ids))}).merge(
        frame.rename(columns={"id": "old"}), on="old"
    )


def table_of(frame, id=None):
    return typed(read_frame(frame), Source(), [], id=id)
