"""R's serialisation format, as described in R Internals. Vectors are read, and all else is only passed over."""

import codecs
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cohortq.errors import InputError
from cohortq.readers.limits import check_size

MISSING_INTEGER = -(2**31)

_SYMBOL = 1
_ENVIRONMENT = 4
_STRING = 9
_BYTECODE = 21
_POINTER = 22
_WEAK_REFERENCE = 23
_RAW = 24
_S4 = 25
_INTEGERS = (10, 13)  # logical, integer
_REALS = 14
_COMPLEX = 15
_STRINGS = 16
_LISTS = (19, 20)  # list, expression
_PAIRS = (2, 3, 5, 6, 17)  # pairlist, closure, promise, call, dots
_BUILT_IN = (7, 8)
_NAMED_ELSEWHERE = (247, 248, 249)  # a persistent object, a package, a namespace
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment and their like
_ALTERNATIVE = 238
_REFERENCE = 255
_SHARED_CALL = 244
_CALL_AGAIN = 243
_CALLS_WITH_ATTRIBUTES = (239, 240)
_LATIN1 = 1 << 14
_UTF8 = 1 << 15


@dataclass
class RObject:
    """`value` is an array, a list of text or of objects, or None for what is not a vector."""

    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)
    tags: list[str] = field(default_factory=list)  # of a pairlist's items

    def get(self, attribute: str) -> Any:
        return self.attributes[attribute].value if attribute in self.attributes else None

    @property
    def classes(self) -> list[str]:
        return self.get("class") or []

    def named(self) -> dict[str, "RObject"]:
        return dict(zip(self.tags, self.value or [], strict=False))


class _Binary:
    def __init__(self, content: bytes, position: int, order: str) -> None:
        self._content = content
        self._position = position
        self._order = order
        self._integer = struct.Struct(order + "i")

    def integer(self) -> int:
        self._position += 4
        return int(self._integer.unpack_from(self._content, self._position - 4)[0])

    def array(self, kind: str, length: int) -> np.ndarray:
        values = np.frombuffer(self._content, self._order + kind, length, self._position)
        self._position += values.nbytes
        return values.astype(kind)

    def characters(self, length: int) -> bytes:
        self._position += length
        return self._content[self._position - length : self._position]


class _Ascii:
    def __init__(self, content: bytes, position: int) -> None:
        self._lines = iter(content[position:].splitlines())

    def _line(self) -> bytes:
        if (line := next(self._lines, None)) is None:
            raise EOFError("it ends too early")
        return line

    def integer(self) -> int:
        line = self._line()
        return MISSING_INTEGER if line == b"NA" else int(line)

    def array(self, kind: str, length: int) -> np.ndarray:
        if kind == "i4":
            return np.array([self.integer() for _ in range(length)], kind)
        lines = [self._line().decode().replace("NA", "nan") for _ in range(length)]
        if kind == "u1":
            return np.array([int(line, 16) for line in lines], kind)
        return np.array([float.fromhex(line) if "x" in line else float(line) for line in lines])

    def characters(self, length: int) -> bytes:
        return codecs.escape_decode(self._line().replace(b"\\?", b"?"))[0]


def read_objects(content: bytes, encoding: str | None) -> dict[str, RObject]:
    """Those of a workspace by name, or the one of an .rds file under the name ""."""
    is_workspace = content.startswith(b"RD")
    start = content.index(b"\n") + 1 if is_workspace else 0
    kind = content[start : start + 1]
    position = content.index(b"\n", start) + 1
    if kind not in (b"X", b"B", b"A"):
        raise ValueError("it does not begin as R's files do")
    source = (
        _Ascii(content, position)
        if kind == b"A"
        else _Binary(content, position, ">" if kind == b"X" else "<")
    )
    version = source.integer()
    source.array("i4", 2)  # the releases that wrote it, and can read it
    native = source.characters(source.integer()).decode() if version == 3 else "utf-8"
    try:
        top = _Reader(source, encoding or native).item()
    except RecursionError:
        raise InputError(
            "its objects are nested too deeply. Save the data frame alone, with saveRDS()."
        ) from None
    return top.named() if is_workspace else {"": top}


class _Reader:
    def __init__(self, source: _Binary | _Ascii, encoding: str) -> None:
        self._source = source
        self._encoding = encoding
        self._seen: list[RObject] = []

    def item(self, flags: int | None = None) -> RObject:
        flags = self._source.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _CONSTANTS:
            return RObject()
        if kind == _REFERENCE:
            return self._seen[(flags >> 8 or self._source.integer()) - 1]
        if kind in _PAIRS:
            return self._pairs(flags)
        if kind == _ALTERNATIVE:
            return self._alternative()
        if kind == _SYMBOL:
            self._seen.append(RObject(self._string()))
            return self._seen[-1]
        if kind in _NAMED_ELSEWHERE:
            self._source.integer()
            self._seen.append(RObject([self._string() for _ in range(self._source.integer())]))
            return self._seen[-1]
        if kind == _ENVIRONMENT:
            self._source.integer()  # whether it is locked
            self._seen.append(RObject())
            self._skip(4)  # its parent, its frame, its table and its attributes
            return RObject()
        value = self._value(kind, flags)
        return RObject(value, self.item().named() if flags & 1 << 9 else {})

    def _skip(self, items: int) -> None:
        for _ in range(items):
            self.item()

    def _value(self, kind: int, flags: int) -> Any:
        source = self._source
        if kind in _INTEGERS:
            return source.array("i4", self._length())
        if kind == _REALS:
            return source.array("f8", self._length())
        if kind == _STRINGS:
            return [self._string() for _ in range(self._length())]
        if kind in _LISTS:
            return [self.item() for _ in range(self._length())]
        if kind == _STRING:
            return self._string(flags)
        if kind in (_COMPLEX, _RAW):
            source.array("f8", 2 * self._length()) if kind == _COMPLEX else source.array("u1", self._length())
        elif kind in _BUILT_IN:
            source.characters(source.integer())
        elif kind in (_POINTER, _WEAK_REFERENCE):
            self._seen.append(RObject())
            self._skip(2 * (kind == _POINTER))
        elif kind == _BYTECODE:
            source.integer()
            self._skip_bytecode()
        elif kind != _S4:
            raise ValueError(f"it has an object of the unknown type {kind}")
        return None

    def _length(self) -> int:
        length = self._source.integer()
        if length == -1:
            length = (self._source.integer() << 32) + self._source.integer() % 2**32
        if length < 0:
            raise ValueError("it has a vector of a negative length")
        return length

    def _string(self, flags: int | None = None) -> str | None:
        flags = self._source.integer() if flags is None else flags
        if (length := self._source.integer()) < 0:
            return None
        content = self._source.characters(length)
        try:
            return content.decode(
                "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self._encoding
            )
        except (UnicodeError, LookupError):  # R does not know the encoding of text that it was not told of
            try:
                return content.decode("utf-8")
            except UnicodeError:
                return content.decode("latin1")

    def _pairs(self, flags: int) -> RObject:
        """In a loop, since each item holds all those after it."""
        pairs = RObject([])
        while flags & 0xFF in _PAIRS:
            self._skip(flags >> 9 & 1)  # attributes
            tag = self.item().value if flags & 1 << 10 else ""
            pairs.tags.append(tag if isinstance(tag, str) else "")
            pairs.value.append(self.item())
            flags = self._source.integer()
        self.item(flags)
        return pairs

    def _alternative(self) -> RObject:
        """A vector that R keeps in a compact form, such as 1:n."""
        form = self.item().value[0].value
        state = self.item().value
        attributes = self.item().named()
        if form.startswith("compact_"):
            length, first, step = state
            check_size(int(length), 1, 10**9)
            return RObject(
                (first + step * np.arange(int(length))).astype("i4" if "int" in form else "f8"), attributes
            )
        if form.startswith("wrap_"):
            return RObject(state[0].value, attributes)
        if form == "deferred_string":
            numbers = state[0].value.tolist()
            return RObject(
                [None if x != x or x == MISSING_INTEGER else f"{x:.15g}" for x in numbers], attributes
            )
        return RObject(None, attributes)

    def _skip_bytecode(self) -> None:
        self.item()
        for _ in range(self._source.integer()):
            kind = self._source.integer()
            if kind == _BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_call(kind)

    def _skip_call(self, kind: int) -> None:
        while kind in (2, 6, _SHARED_CALL, *_CALLS_WITH_ATTRIBUTES):
            if kind == _SHARED_CALL:
                self._source.integer()
                kind = self._source.integer()
            self._skip(1 + (kind in _CALLS_WITH_ATTRIBUTES))  # any attributes, and the tag
            self._skip_call(self._source.integer())
            kind = self._source.integer()
        if kind == _CALL_AGAIN:
            self._source.integer()
        else:
            self.item()
