"""Scenes as users give them in Python: images, and for each a list of (label, box)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from invrec.base.samples import FILE_TYPES, as_sequence, read_image
from invrec.errors import BadInput
from invrec.geometry.matrices import Array
from invrec.io.annotations.scenes import Scene, Thing


def label_text(label: Any) -> str:
    """What labels are compared by. The numbers 1.0 and 1 are one class."""
    return str(int(label) if isinstance(label, float | np.floating) and float(label).is_integer() else label)


class MarkedScene(NamedTuple):
    """Its image is not read yet."""

    name: str
    picture: Any
    things: list[Thing]

    def read(self) -> tuple[Array, Scene]:
        try:
            image = read_image(self.picture)
            return image, Scene.of_size(self.picture, (image.shape[1], image.shape[0]), self.things)
        except BadInput as error:
            raise BadInput(error.cause, self.name) from error


def marked_scenes(X: Any, y: Any) -> list[MarkedScene]:
    """A box whose label is None becomes one that is marked as difficult, for any class."""
    pictures = as_sequence(X, "images")
    if isinstance(y, str) or not hasattr(y, "__len__") or len(y) != len(pictures):
        given = f"{len(y)} lists" if hasattr(y, "__len__") and not isinstance(y, str) else repr(y)
        raise ValueError(f"X has {len(pictures)} scenes, so y must have as many lists of (label, box); got {given}.")
    scenes = []
    for number, (picture, marks) in enumerate(zip(pictures, y, strict=True)):
        name = f"scene {number}" + (f" ({picture})" if isinstance(picture, FILE_TYPES) else "")
        scenes.append(MarkedScene(name, picture, _things(marks, name)))
    return scenes


def _things(marks: Sequence[Any], name: str) -> list[Thing]:
    things = []
    try:
        for label, box in marks:
            corners = np.array(box, float).reshape(4) + 0.5  # annotations have a pixel's centre at +0.5
            if not (np.isfinite(corners).all() and (corners[:2] < corners[2:]).all()):
                raise ValueError(f"the box of {label!r} is {box!r}")
            things.append(Thing(None if label is None else label_text(label), corners, is_difficult=label is None))
    except (TypeError, ValueError) as error:
        cause = f"expected a list of (label, (x0, y0, x1, y1)) with x0 < x1 and y0 < y1, but: {error}"
        raise BadInput(cause, name) from error
    return things
