"""The flow, Table 1 and the numbers at risk, against counts on paper and against pandas and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.weightstats import DescrStatsW

from cohortq.results.batch import Batch
from cohortq.study.preparation import prepare_study
from support.studies import PERIODS, SPELLS, people, spec, workers


def described(frame, shape, **options):
    batch = prepare_study(spec(shape, **options), data=frame).plan.run("", 0, 1)
    assert not batch.failures
    return Batch.decode(*batch.encode()).description


def test_the_flow_of_eight_people_on_paper():
    frame = pd.DataFrame(
        {
            "id": range(1, 9),
            "age": [17, 30, 40, 50, 60, 70, 80, 90],
            "a": [0, 1, 0, 1, None, 0, 1, 0],
            "time": [9, 2, 4, 6, 1, 3, 5, 7],
            "event": [1, 1, 1, 0, 1, 1, 1, 1],
        }
    )
    description = described(
        frame, SPELLS | {"where": "age >= 18"}, model="a", where="age < 90", complete_cases=True
    )
    assert description["left_out"] == [{"reason": "data.where", "people": 1, "rows": 1}]
    assert description["cohort"] == {"people": 7, "rows": 7, "person_time": 28, "events": {"event": 6}}
    analysis = description["analyses"]["it"]
    assert [(step["reason"], step["people"]) for step in analysis["left_out"]] == [
        ("where", 1),
        ("missing", 1),
    ]
    assert analysis["size"] == {"people": 5, "rows": 5, "person_time": 20, "events": {"event": 4}}
    assert analysis["at_risk"] == {
        "times": [0, 1, 2, 3, 4, 5, 6],
        "people": {"": [5, 5, 5, 4, 3, 2, 1]},
        "events": {"": 4},
    }


def test_table_one_and_the_overlap_are_those_of_statsmodels():
    frame = people()
    chance = smf.logit("a ~ z + group", frame).fit(disp=0).predict()
    frame["w"] = np.where(frame.a, 1 / chance, 1 / (1 - chance))
    analysis = described(frame, SPELLS, model="a", weights=[{"exposure": "a", "model": "z + group"}])[
        "analyses"
    ]["it"]
    groups = [frame[frame.a == level] for level in (0, 1)]
    baseline = analysis["baseline"]
    assert (baseline["exposure"], baseline["people"]) == ("a", list(map(len, groups)))
    z, low, *_ = baseline["lines"]
    assert z["unweighted"]["sd"] == pytest.approx([group.z.std() for group in groups])
    means = [DescrStatsW(group.z, group.w).mean for group in groups]
    assert z["weighted"]["mean"] == pytest.approx(means, abs=1e-7)
    pooled = np.sqrt(np.mean([group.z.var() for group in groups]))
    assert z["unweighted"]["difference"] == pytest.approx((groups[1].z.mean() - groups[0].z.mean()) / pooled)
    assert z["weighted"]["difference"] == pytest.approx(abs(means[1] - means[0]) / pooled, abs=1e-7)
    assert (low["level"], low["people"]) == ("low", [(group.group == "low").sum() for group in groups])
    assert low["weighted"]["mean"] == pytest.approx(
        [np.average(g.group == "low", weights=g.w) for g in groups]
    )
    assert analysis["overlap"]["rows"]["1"] == np.histogram(chance[frame.a == 1], 20, (0, 1))[0].tolist()


def test_a_curve_counts_its_followers_and_the_flow_those_censored():
    frame = workers(staggered=False)
    weights = [{"exposure": "a", "model": "sick + lag(a)"}, {"censoring": "lost", "model": "sick"}]
    options = {"method": "weighted_km", "strategies": {"never": {"a": 0}}, "weights": weights}
    analysis = described(frame, PERIODS, **options)["analyses"]["it"]
    at_once = ((frame.t == 0) & (frame.lost == 1)).sum()
    assert analysis["left_out"] == [{"reason": "censored", "people": at_once, "rows": frame.lost.sum()}]
    following = frame[(frame.groupby("id").a.cumsum() == 0) & (frame.lost == 0)]
    assert analysis["at_risk"]["people"]["never"] == [
        (following.t == max(time - 1, 0)).sum() for time in analysis["at_risk"]["times"]
    ]


def test_split_spells_and_imputed_copies_count_each_person_once():
    frame = people()
    stacked = pd.concat(frame.assign(copy=k, z=frame.z + k) for k in (1, 2))
    description = described(stacked, SPELLS | {"imputation": "copy", "split": [3]}, model="a + z")
    size = description["analyses"]["it"]["size"]
    assert (description["copies"], description["stored"]["rows"], size["people"]) == (2, 300, 300)
    assert (size["person_time"], size["events"]) == (frame.time.sum(), {"event": frame.event.sum()})


def test_no_persons_values_are_kept():
    frame = people().assign(id=lambda f: f.id + 987_000, z=lambda f: f.z + 0.000123)
    text = json.dumps(described(frame, SPELLS, model="a + z + group"))
    assert "987" not in "".join(word for word in text.split() if "." not in word)
    assert not any(f"{value:.6f}" in text for value in frame.z)
