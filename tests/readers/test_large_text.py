"""A large text file is parsed from the disk. It must give what reading it whole gives."""

import pytest

from cohortq.errors import InputError
from cohortq.readers import large_text
from cohortq.readers.files import read_file
from cohortq.readers.typing import typed
from cohortq.spec.schema import Source

ROWS = "".join(f"{k},{k / 7},Zoë {k % 3}\n" for k in range(200))
FILE = "id,größe,name\n" + ROWS
PLAIN = {
    "plain": FILE,
    "no last line break": FILE.rstrip(),
    "byte-order mark": "\ufeff" + FILE,
    "Windows": FILE.replace("\n", "\r\n"),
    "Excel's note": "sep=;\n" + FILE.replace(",", ";").replace(".", ","),
    "title": "Études,,\n\n" + FILE,
    "blank end": FILE + "\n,,\n  \n",
    "quoted break at the end": FILE + '1,2,"a\nb"\n',
    "missing late": FILE + "200, NA ,\n",
    "padded code late": FILE + "007,1,x\n",
    "never closed": FILE + '1,2,"a\n',
    "never closed, for many rows": FILE + '1,2,"a\n' + ROWS.rstrip(),
    "never closed, on an old Mac": FILE.replace("\n", "\r") + '1,2,"a\r3,4,b',
    "ragged": FILE + "1,2\n" + ROWS,
}
OTHERS = {
    "code page": ("id,size,name\n" + ROWS.replace("ë", "e") + "1,2,é\n").encode("cp1252"),
    "decomposed": (FILE + "1,2,Zoe\u0308 1\n").encode(),
    "UTF-16": FILE.encode("utf-16"),
    "DOS": FILE.encode() + b"\x1a",
}


def read(path):
    notes = []
    try:
        table = typed(read_file(path, Source(), notes), Source(), notes)
    except InputError as error:
        return str(error)
    return table.digests, notes, [column.notes for column in table.columns.values()]


@pytest.mark.parametrize("name", [*PLAIN, *OTHERS])
def test_from_the_disk_as_from_memory(name, tmp_path, monkeypatch):
    path = tmp_path / "data.csv"
    path.write_bytes(OTHERS.get(name) or PLAIN[name].encode())
    whole = read(path)
    assert isinstance(whole, str) == name.startswith(("never", "ragged"))
    monkeypatch.setattr(large_text, "LARGE_BYTES", 3001)
    monkeypatch.setattr(large_text, "_PIECE_BYTES", 97)
    assert (large_text.large_text(path) is not None) == (name in PLAIN)
    assert read(path) == whole
