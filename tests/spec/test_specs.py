import json
import tomllib

import jsonschema
import pytest

from cohortq import InputError
from cohortq.spec.loading import load_spec, parse_override
from cohortq.study.json_schema import json_schema
from cohortq.study.preparation import prepare_study
from support import ROOT
from support.studies import SIMULATION, SPELLS, people, spec

TEXT = '[data]\nexit = "time"\n[analyses.first]\nmethod = "cox"\nmodel = """a +\n z"""\n'


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"sede": 1}, "spec: unknown key 'sede'. Did you mean 'seed'"),
        ({"data.exti": "x"}, "data: unknown key 'exti'. Did you mean 'exit'"),
        ({"analyses.it.modle": "a"}, "analyses.it: unknown key 'modle'. Did you mean 'model'"),
        ({"analyses.it.lik": "a"}, "Did you mean 'like'"),
        ({"analyses.it.weights": [{"exposur": "a"}]}, r"analyses.it.weights\[1\]: unknown key 'exposur'"),
        ({"analyses.it.method": "Cox"}, "analyses.it.method: there is no method 'Cox'. Did you mean 'cox'"),
        ({"analyses.new.method": "cox"}, "analyses.new.event: this key is missing"),
        ({"analyses.it.event": "evnt"}, "analyses.it.event: there is no column 'evnt'. Did you mean 'event'"),
        ({"analyses.it.ties": "exact"}, "ties: must be 'efron' or 'breslow', not 'exact'"),
        ({"analyses.it.like": "it"}, "goes in a circle"),
        ({"analyses.new.like": "its"}, "no analysis 'its'. Did you mean 'it'"),
        ({"bootstrap.replicates": "many"}, "bootstrap.replicates: must be a whole number, not 'many'"),
        ({"bootstrap.level": 95}, "bootstrap.level: must be less than 1, not 95"),
        ({"bootstrap": 100}, "bootstrap: must be a table, not 100"),
        ({"replicates": 5}, r"It belongs in \[bootstrap\] or"),
        ({"analyses.it.model": "factor(group)"}, r"Write C\(x\)"),
        ({"analyses.it.where": "group == top"}, "put it in quotes"),
        ({"analyses.it.event": "event == 1"}, r"name it in \[data.derive\]"),
        ({"bootstrap.level": 0.05}, "greater than or equal to 0.5"),
        (["seed=2"], "overrides must be a dict"),
        ({"data.time": "t"}, "not both"),
        ({"data.derive.z": "1"}, "already have a column 'z'"),
        ({"name": "2024"}, "digits alone"),
        ({"data.id.x": 1}, "'id' is not a table"),
    ],
)
def test_mistakes(overrides, message):
    with pytest.raises(InputError, match=message):
        prepare_study(spec(SPELLS, model="a"), overrides, people())


def test_like_chains_in_any_order():
    analyses = {"c": {"like": "b", "z": 3}, "a": {"x": 1, "y": 1}, "b": {"like": "a", "y": 2}}
    assert load_spec({"analyses": analyses}).spec.analyses["c"] == {"x": 1, "y": 2, "z": 3}


@pytest.mark.parametrize(
    ("text", "value"),
    [("k=3", 3), ("k=[1, 2]", [1, 2]), ("k=a == 1", "a == 1"), ('k="3"', "3"), ("k={a=1}", {"a": 1})],
)
def test_set_takes_toml_or_plain_text(text, value):
    assert parse_override(text) == ("k", value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_spec_saved_on_windows(tmp_path, encoding):
    (tmp_path / "mine.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    found = load_spec(tmp_path / "mine.toml").spec
    assert (found.name, found.analyses["first"]["model"]) == ("mine", "a +\n z")


def test_bad_toml_names_the_file_and_the_line(tmp_path):
    (tmp_path / "mine.toml").write_text(TEXT.replace('"cox"', "cox"))
    with pytest.raises(InputError, match=r"mine\.toml: this is not valid TOML.*line 4"):
        load_spec(tmp_path / "mine.toml")


def test_a_study_is_identified_by_its_spec_and_the_content_of_its_data(tmp_path):
    def fingerprint(frame, name, **overrides):
        getattr(frame, "to_csv" if "csv" in name else "to_parquet")(tmp_path / name, index=False)
        return prepare_study(spec({**SPELLS, "path": str(tmp_path / name)}, model="a"), overrides).fingerprint

    first = fingerprint(people(), "a.csv")
    assert first == fingerprint(people(), "b.csv.gz") == fingerprint(people(), "c.parquet")
    assert first == prepare_study(spec(SPELLS, model="a"), data=people()).fingerprint
    assert first != fingerprint(people(), "a.csv", seed=1)
    assert first != fingerprint(people(seed=1), "a.csv")


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        ([{"name": "b", "model": "new"}], "a B c"),
        ([{"name": "x", "model": "new"}], "a b c X"),
        ([{"name": "x", "model": "new"}, {"name": "b"}], "a X b c"),
        ([{"name": "a", "drop": True}], "b c"),
        ([{"name": "c"}, {"name": "b"}, {"name": "a"}], "c b a"),
    ],
)
def test_like_amends_variables_by_name(changes, names):
    analyses = {
        "old": {"variables": [{"name": name, "model": "old"} for name in "abc"]},
        "new": {"like": "old", "variables": changes},
    }
    found = load_spec({"analyses": analyses}).spec.analyses["new"]["variables"]
    assert [
        entry["name"].upper() if entry["model"] == "new" else entry["name"] for entry in found
    ] == names.split()


def test_limits_on_size_refuse_at_once(tmp_path):
    grid = {name: list(range(1000)) for name in ("alpha", "beta", "gamma", "delta")}
    with pytest.raises(InputError, match="1,000,000,000,000 cells"):
        prepare_study(SIMULATION, {"simulation.grid": grid})
    for text, message in (("#" * 1_000_001, "1,000,000 characters"), ("a = " + "[" * 5000, "too deeply")):
        (tmp_path / "huge.toml").write_text(text)
        with pytest.raises(InputError, match=message):
            prepare_study(tmp_path / "huge.toml")


def test_the_published_json_schema_is_current_and_fits_the_examples():
    published = json.loads((ROOT / "docs/spec.schema.json").read_text())
    assert published == json_schema(), "run: cohortq schema > docs/spec.schema.json"
    validator = jsonschema.Draft202012Validator(published)
    for path in (ROOT / "service/cohortq_service/examples").glob("*.toml"):
        validator.validate(tomllib.loads(path.read_text()))
    assert not validator.is_valid({"analyses": {"a": {"method": "cox", "tie": "efron"}}})
