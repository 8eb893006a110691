"""Numbers, flags and names, however a labelling tool or a hand has written them."""

from typing import Any

import numpy as np

from invrec.errors import BadInput
from invrec.geometry.matrices import Array, rotation_matrix
from invrec.io.sources import composed

_FLAGS = {"1": True, "true": True, "yes": True, "1.0": True} | dict.fromkeys(
    ("0", "false", "no", "0.0", "", "none", "unspecified"), False
)
_BLANKS = " \0\t\r\n\xa0\u200b\ufeff\u202f\u3000"


def number(value: Any) -> float:
    """Text may have a decimal comma."""
    if isinstance(value, bool):
        raise TypeError(f"expected a number, got {value}")
    return float(value.replace(",", ".") if isinstance(value, str) else value)


def numbers(values: Any) -> Array:
    """Of lists that may be nested."""
    if not isinstance(values, list | tuple):
        raise TypeError(f"expected a list of numbers, got {values!r}")
    return np.array([numbers(each) if isinstance(each, list | tuple) else number(each) for each in values], float)


def flag(value: Any, field: str) -> bool:
    if (text := str(value).strip().lower()) not in _FLAGS:
        raise BadInput(f"{field} must be 0 or 1; got {value!r}")
    return _FLAGS[text]


def name(value: Any) -> str:
    """Of a class. Blanks round it, or accents stored apart, would make a second class."""
    text = composed(str(value)).strip(_BLANKS) if isinstance(value, str | int | float) else ""
    if not text or isinstance(value, bool):
        raise BadInput(f"a class has no name ({value!r})")
    return text


def identifier(value: Any) -> str:
    """1, 1.0 and "1" are one id."""
    if not isinstance(value, str | int | float) or isinstance(value, bool):
        raise TypeError(f"expected an id, got {value!r}")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def turned_box(centre: Any, size: Any, degrees: float) -> Array:
    """Its corners, (4, 2), after a clockwise turn about its centre."""
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * np.maximum(size, 0) / 2
    return corners @ rotation_matrix(np.radians(degrees))[:2, :2].T + centre
