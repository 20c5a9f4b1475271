"""Bytes to text, for specs and data alike."""

import codecs
import unicodedata
from pathlib import Path

from cohortq.errors import InputError

_MARKS = {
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


def decode(content: bytes) -> str:
    """UTF-8, or what a byte-order mark says. A code page leaves no mark, and a guess would garble names."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the file with the encoding UTF-8.") from None
    if "\0" in text:
        raise InputError("this is not UTF-8 text. Save the file with the encoding UTF-8.")
    return unicodedata.normalize("NFC", text.removesuffix("\x1a"))  # DOS's end-of-file mark
