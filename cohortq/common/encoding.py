"""Bytes to text, for specs and data alike."""

import codecs
import unicodedata
from pathlib import Path

from cohortq.common.notes import Note, warning
from cohortq.errors import InputError

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"the file cannot be read ({reason}). Check its path.") from None


def _marked(content: bytes) -> str | None:
    """By a byte-order mark, or by the zero bytes that UTF-16 puts in Latin text."""
    if marked := next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        return marked
    start = content[:2000]
    halves = {"utf-16-le": start[1::2], "utf-16-be": start[::2]}
    return next((name for name, half in halves.items() if half and half.count(0) > 0.7 * len(half)), None)


def _mostly_utf8(content: bytes) -> bool:
    """Then the bytes that are not are damage, and a code page would garble all the rest."""
    text = content.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def decode(content: bytes, encoding: str | None, notes: list[Note]) -> str:
    """A code page leaves no mark. The commonest is assumed, with a note: it can garble letters but no number."""
    known = _marked(content) or encoding
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(
            f"there is no encoding '{encoding}'. Give one such as cp1252, cp1251 or shift_jis."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if known or _mostly_utf8(content):
            raise InputError(
                f"line {line} is not {known or 'UTF-8'} text. Save the file with the encoding UTF-8."
            ) from None
        text = codecs.charmap_decode(content, "strict", _WESTERN)[0]
        notes.append(
            warning(
                f"line {line} is not UTF-8, so the file was read as Windows-1252. "
                "If letters look wrong, set `encoding`."
            )
        )
    if "\0" in text:
        raise InputError(
            "this is not text, nor a kind of file that its name tells. Save it as CSV, in UTF-8."
        )
    return unicodedata.normalize("NFC", text.removesuffix("\x1a"))  # DOS's end-of-file mark


_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
