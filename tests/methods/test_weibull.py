import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from cohortq import EstimationError, InputError
from support.studies import PERIODS, SPELLS, analyse, noted, people, pick, spec, workers


def test_doubled_times_on_paper():
    """One group's times are twice the other's, so the time ratio is 2. The shape k of times 1 and 2 solves
    1 / k + log(2) / 2 = 2^k log(2) / (1 + 2^k).
    """
    frame = pd.DataFrame({"id": range(4), "a": [0, 0, 1, 1], "time": [1, 2, 2, 4], "event": 1})
    results = analyse(frame, SPELLS, method="weibull", model="a")
    shape = brentq(lambda k: 1 / k + np.log(2) / 2 - 2**k * np.log(2) / (1 + 2**k), 1, 9)
    assert_allclose([pick(results, "time_ratio"), pick(results, "shape")], [[2], [shape]], rtol=1e-7)


def test_known_shapes_and_a_time_ratio_are_recovered_under_delayed_entry():
    random, n = np.random.default_rng(0), 60_000
    x, stratum, entry = random.normal(size=n), random.integers(0, 2, n), random.uniform(0, 40, n)
    time = 50 * np.exp(0.2 * x + 0.3 * stratum) * random.weibull(np.where(stratum, 6, 0.8))
    frame = pd.DataFrame(
        {"x": x, "s": stratum, "entry": entry, "time": time.clip(max=70), "event": time < 70}
    )[time > entry]
    results = analyse(frame, {"entry": "entry", "exit": "time"}, method="weibull", model="x", strata="s")
    for quantity, truth in (("log_time_ratio", [0.2]), ("shape", [0.8, 6])):
        assert (np.abs(pick(results, quantity) - truth) < 3 * pick(results, quantity, "se")).all()


def test_splitting_follow_up_changes_nothing():
    frame = people().assign(entry=0.0)
    split = pd.concat([frame.assign(time=frame.time / 3, event=0), frame.assign(entry=frame.time / 3)])
    whole, parts = (
        analyse(data, {**SPELLS, "entry": "entry"}, method="weibull", model="a + z", robust=True)
        for data in (frame, split)
    )
    pd.testing.assert_frame_equal(whole, parts, rtol=1e-7)


def test_people_may_come_back_after_a_gap():
    options = {"method": "weibull", "event": "a", "model": "z"}
    assert "each return counts anew" in noted(workers(), spec(PERIODS, where="lag(a) == 0", **options))[1]
    with pytest.raises(InputError, match="goes on after the event"):
        analyse(workers(), PERIODS, **options)


def test_a_group_with_no_events():
    with pytest.raises(EstimationError, match="is infinite"):
        analyse(people(), SPELLS, method="weibull", model="I(event == 0 and id < 60)")
    with pytest.raises(InputError, match="no events in the stratum event=0"):
        analyse(people(), SPELLS, method="weibull", model="a", strata="event")
