"""Values as R's reticulate passes them: 20 as a float, a vector of one as a scalar, an empty table as a list."""

from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

_EXACT_BELOW = 2**53


def whole(value: Any) -> Any:
    """A float that is a whole number becomes an int. Anything else stays as it is."""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < _EXACT_BELOW
    return int(value) if is_whole else value


def as_meant(value: Any, annotation: Any) -> Any:
    """It is changed only where the key's type leaves no doubt. Whatever is wrong is left for pydantic to name."""
    kinds = _alternatives(annotation)
    if int in kinds and float not in kinds:
        return whole(value)
    if value is None or len(kinds) != 1:
        return value
    (kind,) = kinds
    container = get_origin(kind)
    if container is list:
        (inner,) = get_args(kind)
        items = [value] if _is_number(value) and _alternatives(inner) in ([int], [float]) else value
        return [as_meant(item, inner) for item in items] if isinstance(items, list) else items
    is_table = container is dict or hasattr(kind, "model_fields")
    if is_table and isinstance(value, list) and not value:
        return {}
    if container is dict and isinstance(value, dict):
        return {key: as_meant(item, get_args(kind)[1]) for key, item in value.items()}
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _alternatives(annotation: Any) -> list[Any]:
    """Other than None, and without their validators."""
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for member in get_args(annotation) for kind in _alternatives(member)]
    return [] if annotation is NoneType else [annotation]
