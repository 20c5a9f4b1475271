import gzip

import numpy as np
import pandas as pd
import pytest

from cohortq import InputError
from cohortq.readers.files import read_file
from cohortq.readers.stored import from_parquet, to_parquet
from cohortq.readers.typing import typed
from cohortq.spec.schema import Source
from support.studies import PERIODS, SPELLS, analyse, noted, people, pick, spec, table_of, workers

CLEAN = "id,dose,job,ill\n1,0.1,none,1\n2,,None,0\n3,1e3,,1\n"


def table(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return typed(read_file(tmp_path / "data.csv", Source(), []), Source(), [], id="id")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", "\n\n,,,\n  \n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",,N", ",NA,N").replace(",,1", ",.,1"),
        CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",FALSE\n"),
        CLEAN.replace("none", '"none"').strip(),
        "sep=;\n" + CLEAN.replace(",", ";"),
    ],
)
def test_a_file_saved_another_way_is_the_same_data(tmp_path, content):
    clean = table(tmp_path, CLEAN)
    assert clean.columns["job"].values.labels == ["None", "none"]
    np.testing.assert_equal(clean.columns["dose"].values, [0.1, np.nan, 1000])
    assert table(tmp_path, content).content_hash == clean.content_hash


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"id,x\n", "no rows"),
        (b"id,x\n1,2\n2\n", "data row 2 has 1 cells"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged or cut short"),
        (b'id,x\n1,"a\n2,b\n3,c\n', "quotation mark"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table(tmp_path, content)


@pytest.mark.parametrize("ids", [["7", "007", "8"], [2**60, 2**60 + 1, 3], ["no", "false", "yes"]])
def test_ids_are_never_merged(ids):
    assert len(set(table_of(pd.DataFrame({"id": ids}), "id").columns["id"].values.codes)) == 3


def test_stored_data_come_back_whole():
    frame = people().assign(
        z=lambda f: f.z.mask(f.id == 3), group=lambda f: f.group.mask(f.id == 4), none=None
    )
    before = table_of(frame)
    assert from_parquet(to_parquet(before), before.content_hash).content_hash == before.content_hash


def test_pandas_types_do_not_matter():
    types = {"a": "boolean", "time": "Int16", "group": "string", "z": object, "event": bool}
    assert table_of(people().astype(types)).content_hash == table_of(people()).content_hash


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (
            lambda f: f.z.astype(object).mask(f.id == 12, "unknown"),
            "except on 1 row where one is needed: data row 12, id 12 has 'unknown'",
        ),
        (lambda f: f.a.astype(object).mask(f.id % 9 == 0, "?"), "data row 9, id 9 has '[?]'"),
        (lambda f: "1," + (100 + f.id).astype(str), "Set `decimal`"),
        (lambda f: "1/" + f.time.astype(int).astype(str) + "/1990", "Set `dates`"),
    ],
)
def test_numbers_that_could_not_be_read_never_pass_for_categories(column, message):
    with pytest.raises(InputError, match=message):
        analyse(people().assign(x=column), SPELLS, model="x")
    assert pick(analyse(people().assign(x=column), SPELLS, model="a"), "hr") > 1


def changed(frame, row, **values):
    for name, value in values.items():
        frame[name] = frame[name].mask(frame.index == row, value)
    return frame


@pytest.mark.parametrize(
    ("frame", "shape", "message"),
    [
        (
            pd.concat([workers(), workers()[3:5]]),
            PERIODS,
            r"same 'id' and 't' are repeated on 2 rows \(first data row",
        ),
        (changed(workers(), 0, t=0.5), PERIODS, r"not a whole number on 1 row \(data row 1, id 1\)"),
        (
            changed(workers(), 0, event=1),
            PERIODS,
            r"follow-up goes on after the event 'event' on \d rows \(first",
        ),
        (
            changed(people(), 6, time=-1),
            SPELLS,
            r"exit 'time' is before the entry at 0 on 1 row \(data row 7, id 7",
        ),
        (people(), {**SPELLS, "entry": "time"}, "not after the entry 'time' on 300 rows"),
        (changed(people(), 6, time=np.nan), SPELLS, r"time is missing on 1 row \(data row 7"),
        (changed(people(), 6, id=np.nan), SPELLS, "'id' is missing on 1 row"),
        (changed(people(), 6, id=1), SPELLS, "overlapping follow-up"),
        (changed(people(), 6, id=1), {"id": "id"}, "'id' is repeated"),
        (changed(people(), 6, event=2), SPELLS, "'event' must be 0 or 1, but is 2"),
        (
            changed(people(), 6, z=np.nan),
            {**SPELLS, "where": "z > 0"},
            "data.where is missing, for want of 'z'",
        ),
        (people(), {**SPELLS, "where": "z > 99"}, "holds on no row"),
        (people().assign(event=0), SPELLS, "there are no events"),
        (people(), {"id": "id", "time": "time"}, "nobody has a second row.*name it as `exit`"),
        (people(), {"id": "id"}, "needs follow-up time"),
        (
            people(),
            {**SPELLS, "id": "ids"},
            "data.id: there is no column 'ids' in the data. Did you mean 'id'",
        ),
        (people(), {**SPELLS, "exit": "group"}, "data.exit: column 'group' must hold numbers"),
        (workers(), {"id": "id", "time": "k", "derive": {"k": "cum(1)"}}, "cannot be part of time"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_bad_data(frame, shape, message):
    with pytest.raises(InputError, match=message):
        analyse(frame, shape, model="a")


@pytest.mark.parametrize(
    ("group", "note"),
    [
        (lambda f: f.group.mask(f.id % 9 == 0, "TOP"), "both 'TOP' and 'top'"),
        (lambda f: pd.Categorical(f.group, ["top", "mid", "low"]), "write C(group, ref='top')"),
        (lambda f: pd.Categorical(f.id % 3, [2, 1, 0]), "write C(group, ref=2)"),
    ],
)
def test_levels_that_may_not_be_what_was_meant_are_noted(group, note):
    assert note in noted(people().assign(group=group), spec(SPELLS, model="group"))[1]
    assert not noted(people().assign(group=group), spec(SPELLS, model="a"))[1]


def test_a_lag_of_text_needs_a_fill():
    with pytest.raises(InputError, match=r"Give lag\(\) a `fill`"):
        analyse(workers(), PERIODS, model="I(lag(site) == 'east')")
