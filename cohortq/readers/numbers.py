"""Numbers from text, and from single precision."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohortq.common.arrays import Floats

_SPACES = r" \x{a0}\x{202f}'\x{2019}"  # which some locales put between thousands
_PLAIN = r"^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[iI]nf(inity)?)$"
_OF_FIGURES = rf"^[-+\x{{2212}}]?[0-9.,{_SPACES}]+([eE][-+]?[0-9]+)?$"
NUMBER_LIKE = re.compile(r"[-+\u2212(]?[$€£]?\s*[.,]?[0-9][0-9\s,.'\u2019]*([eE][-+]?[0-9]+)?\s*[-%$€£)]?")


def matching(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, pattern)


def any_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(matching(text, pattern)).as_py())


def plain_numbers(text: pa.Array) -> Floats | None:
    """None unless every cell is written as a program would write it."""
    try:
        return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _could_be_thousands(mark: str) -> str:
    return rf"^[-+\x{{2212}}]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$"


def proven_mark(text: pa.Array) -> str | None:
    """The decimal mark that some cell proves, such as 0,5 or 1,234,567, if none proves the other.

    1,234 proves nothing. Cells that are not figures are passed over.
    """
    text = text.filter(matching(text, _OF_FIGURES))
    marks = set()
    for mark, other in (".,", ",."):
        fraction = matching(text, rf"^[-+\x{{2212}}]?[0-9{other}{_SPACES}]*[{mark}][0-9]+([eE].*)?$")
        proves = pc.and_not(fraction, matching(text, _could_be_thousands(mark)))
        millions = any_match(text, rf"^[-+]?[1-9][0-9]{{0,2}}([{other}][0-9]{{3}}){{2,}}$")
        if pc.any(proves).as_py() or millions:
            marks.add(mark)
    return marks.pop() if len(marks) == 1 else None


def doubtful_mark(text: pa.Array, marks: str) -> str | None:
    """One of `marks` that some cell has before exactly three digits."""
    return next((mark for mark in marks if any_match(text, _could_be_thousands(mark))), None)


def numbers_among(text: pa.Array, decimal: str) -> Floats:
    """NaN for a cell that is no number. With no `decimal` mark, only whole numbers are read."""
    text = pc.replace_substring(text, "\u2212", "-")
    if not decimal:
        text = pc.if_else(matching(text, r"[.,]"), None, text)
    thousands = "." if decimal == "," else ","
    separators = rf"[{thousands}{_SPACES}]"
    grouped = matching(text, rf"^[-+]?[1-9][0-9]{{0,2}}({separators}[0-9]{{3}})+([{decimal or '.'}][0-9]+)?$")
    text = pc.if_else(grouped, pc.replace_substring_regex(text, separators, ""), text)
    if decimal == ",":
        text = pc.replace_substring(pc.if_else(matching(text, r"\."), None, text), ",", ".")
    return pc.cast(pc.if_else(matching(text, _PLAIN), text, None), pa.float64()).to_numpy(
        zero_copy_only=False
    )


def from_single_precision(values: Floats) -> Floats:
    """The shortest decimal that gives each value back, so that 0.1 is 0.1. Whole numbers stay exact."""
    single = pa.array(values.astype(np.float32))
    shortest = pc.cast(pc.cast(single, pa.string()), pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(values == np.rint(values), values, shortest)


def written(values: Floats) -> pa.Array:
    """As text that gives each value back, with whole numbers written whole."""
    distinct, position = np.unique(values, return_inverse=True)
    labels = [None if x != x else str(int(x)) if x.is_integer() else repr(x) for x in distinct.tolist()]
    return pa.array(labels, pa.large_string()).take(position)
