"""Numbers as a paper prints them."""

import math

MINUS = "\u2212"
_MOST_DECIMALS = 6


def fixed(value: float | None, decimals: int) -> str:
    if value is None or math.isnan(value):
        return ""
    if math.isinf(value):
        text = "∞"
    elif decimals > _MOST_DECIMALS or abs(value) >= 1e9:
        text = f"{abs(value):.2e}"
    else:
        text = f"{abs(value):{',' * (abs(value) >= 10_000)}.{decimals}f}"  # a year has no comma
    return MINUS + text if value < 0 and text.strip("0.") else text


def decimals_for(spread: float | None, least: int) -> int:
    """Enough to show two digits of `spread`, such as an interval's width or a standard deviation."""
    if spread is None or not 0 < spread < math.inf:
        return least
    return max(least, 1 - math.floor(math.log10(spread)))


def with_interval(estimate: float, lower: float, upper: float, least: int = 2) -> str:
    """1.39 (1.09, 1.74). A narrow interval gets more decimals."""
    if math.isnan(lower) and math.isnan(upper):
        return fixed(estimate, decimals_for(abs(estimate), least))
    decimals = decimals_for(upper - lower, least)
    return f"{fixed(estimate, decimals)} ({fixed(lower, decimals) or '?'}, {fixed(upper, decimals) or '?'})"
