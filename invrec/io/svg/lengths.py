"""The size of a drawing, and how its coordinates are scaled on the way to the screen."""

import re
from math import isfinite
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from invrec.geometry.matrices import Array, rotation_matrix, scale_of, stretches

DRAWING_SIDE = 512
"""A drawing's longer side is rendered at this many pixels, and poses refer to those."""
CSS_DPI = 96

_PIXELS = {"": 1, "px": 1, "in": CSS_DPI, "cm": CSS_DPI / 2.54, "mm": CSS_DPI / 25.4, "pt": 4 / 3, "pc": 16, "em": 16}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NOTABLE_STRETCH = 1.3  # ratio of two scales, from which one width for a stroke is visibly wrong


def pixels(length: str | None) -> float | None:
    """None for a percentage, and for whatever is no positive length."""
    found = re.fullmatch(rf"\s*({_NUMBER})([a-z]*)\s*", length or "")
    value = float(found[1]) * _PIXELS.get(found[2], 0) if found else 0
    return value if value > 0 and isfinite(value) else None


def view_size(element: Element) -> Array | None:
    box = np.array(re.findall(_NUMBER, element.get("viewBox", "")), float)
    return box[2:] if len(box) == 4 and (box[2:] > 0).all() and np.isfinite(box).all() else None


def natural_size(element: Element) -> Array | None:
    """In CSS pixels, if it states any."""
    sides, view = [pixels(element.get(side)) for side in ("width", "height")], view_size(element)
    if all(sides):
        return np.array(sides)
    return (
        next((side / view[axis] * view for axis, side in enumerate(sides) if side), None) if view is not None else None
    )


def enlarge(root: Element) -> None:
    """resvg rounds a drawing's size to whole pixels before it scales it, which would crop a small one."""
    size = natural_size(root) if natural_size(root) is not None else view_size(root)
    if size is not None:
        if view_size(root) is None:
            root.set("viewBox", f"0 0 {size[0]} {size[1]}")
        width, height = np.maximum(np.ceil(size * DRAWING_SIDE / size.max() - 1e-6), 1)
        root.attrib.update(width=f"{width:g}", height=f"{height:g}")


class Viewport(NamedTuple):
    linear: Array
    """From an element's coordinates to CSS pixels."""

    @classmethod
    def of(cls, root: Element) -> "Viewport":
        size, view = natural_size(root), view_size(root)
        if view is None:
            return cls(np.eye(2))
        return cls(np.eye(2) * (DRAWING_SIDE / view.max() if size is None else (size / view).min()))

    def within(self, element: Element) -> "Viewport":
        linear = self.linear
        for kind, arguments in re.findall(r"(\w+)\s*\(([^)]*)\)", element.get("transform", "")):
            linear = linear @ _linear(kind, [float(each) for each in re.findall(_NUMBER, arguments)])
        if (
            "viewBox" in element.attrib
            and (view := view_size(element)) is not None
            and (size := natural_size(element)) is not None
        ):
            linear = linear * (size / view).min()
        return Viewport(linear)

    @property
    def is_stretched(self) -> bool:
        longer, shorter = stretches(self.linear)
        return bool(longer > _NOTABLE_STRETCH * shorter)

    def unscaled(self, length: str) -> float:
        """In the element's coordinates, for a length that is meant on the screen."""
        return (pixels(length) or 0) / max(float(scale_of(self.linear)), 1e-12)


def _linear(kind: str, numbers: list[float]) -> Array:
    if kind == "matrix" and len(numbers) == 6:
        return np.reshape(numbers[:4], (2, 2)).T
    if kind == "scale" and numbers:
        return np.diag([numbers[0], numbers[-1]])
    return rotation_matrix(np.radians(numbers[0]))[:2, :2] if kind == "rotate" and numbers else np.eye(2)
