"""Values as reticulate passes them. tests/test_docs.py runs the manual's example in R itself, where R is installed."""

import numpy as np
import pandas as pd
import pytest

import cohortq
from cohortq_service import Client
from support.studies import SIMULATION, SPELLS, noted, people, table_of

CURVES = {"method": "standardization", "event": "event", "model": "a + z + t"}


def test_whole_floats_scalars_and_empty_lists_mean_what_they_do_in_r():
    def study(seed, replicates, times, nothing):
        strategies = {"never": {"a": 0.0}, "as_it_was": nothing}
        analyses = {"it": CURVES | {"times": times, "strategies": strategies}}
        return {
            "seed": seed,
            "data": SPELLS,
            "terms": nothing,
            "bootstrap": {"replicates": replicates},
            "analyses": analyses,
        }

    from_r, _ = noted(people(), study(3.0, 20.0, 5.0, []))
    pd.testing.assert_frame_equal(from_r, noted(people(), study(3, 20, [5], {}))[0])
    with pytest.raises(cohortq.InputError, match=r"replicates: must be a whole number, not 20\.5"):
        noted(people(), study(3, 20.5, 5, {}))


def test_a_generators_sizes_and_the_clients_arguments():
    as_floats = {
        "simulation.replicates": 12.0,
        "simulation.parameters.n": 200.0,
        "simulation.truth_n": 2000.0,
    }
    pd.testing.assert_frame_equal(noted(None, SIMULATION, **as_floats)[0], noted(None, SIMULATION)[0])
    with Client() as client:
        client.submit(SIMULATION, priority=2.0, chunk_size=4.0)
        client.extend(1.0, 20.0)
        assert client.status(1.0)[["priority", "replicates"]].to_numpy().tolist() == [[2, 20]]


def test_an_integer_na_is_missing():
    frame = pd.DataFrame({"id": [1, 2], "count": np.array([3, -(2**31)], np.int32)})
    assert table_of(frame).columns["count"].missing.tolist() == [False, True]
