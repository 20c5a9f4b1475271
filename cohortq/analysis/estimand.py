"""What an analysis estimates, so that a generator can find its truth."""

from typing import NamedTuple


class Estimand(NamedTuple):
    """What an analysis means by a risk and by a contrast."""

    causes: tuple[str, ...] = ()  # the outcomes that it lets happen. It takes any other for censoring
    reference: str | None = None
    strategies: str = "{}"  # as the spec gives them, in JSON
    method: str = ""  # where the same quantity means different things in different methods
    rmst_from: float | None = None  # by default, the earliest entry
