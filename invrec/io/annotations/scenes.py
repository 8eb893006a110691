"""Annotated images, whatever their format. Here a pixel's centre is at +0.5, so an image spans 0 to its width."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from invrec.errors import BadInput, check_pixels
from invrec.geometry.boxes import area_of
from invrec.geometry.matrices import Array
from invrec.io.annotations import values
from invrec.io.images import image_size, load_image
from invrec.io.sources import File, Source

_MARGIN = 2  # transparent pixels round a mask, so that even a rectangle shows as one
# Polygons are drawn this much finer, since OpenCV fills every pixel that they touch.
_FINENESS, _MOST_FINE_PIXELS = 4, 2**24
_LEAST_WITHIN = 0.25  # of a box's area; less suggests the coordinates of another image
_FRACTION_BITS = 4


@dataclass(frozen=True, eq=False)
class Patch:
    """A mask, and where its first pixel lies."""

    left: int
    top: int
    packed: Array
    width: int

    @classmethod
    def of(cls, mask: Array, left: int = 0, top: int = 0) -> "Patch":
        x, y, width, height = cv2.boundingRect(np.ascontiguousarray(mask, np.uint8))
        if not width:
            raise BadInput("its mask is empty")
        return cls(left + x, top + y, np.packbits(mask[y : y + height, x : x + width], 1), width)

    @staticmethod
    def from_runs(runs: Array, height: int, width: int) -> Array:
        """A flat mask. The first run is of the background."""
        check_pixels(height, width)
        if (runs < 0).any() or (runs > height * width).any() or runs.sum() != height * width:
            raise BadInput(f"its run lengths do not add up to {height} x {width} pixels")
        return np.repeat(np.arange(len(runs)) % 2 == 1, runs.astype(np.int64))

    def corners(self) -> Array:
        return np.array([(self.left, self.top), (self.left + self.width, self.top + len(self.packed))], float)


@dataclass(frozen=True, eq=False)
class Thing:
    """One annotated object."""

    label: str | None
    """None for a region that counts neither way, whatever is reported in it."""
    box: Array
    """x0, y0, x1, y1."""
    parts: tuple[Array | Patch, ...] = ()
    """Polygons, (n, 2), and patches. Together they are its mask, if it has one."""
    is_crowd: bool = False
    is_difficult: bool = False

    @classmethod
    def of(cls, label: Any, parts: list[Array | Patch], *, box: Any = None, **marks: bool) -> "Thing":
        """``box`` is any points that span it; by default those of the parts."""
        spans = [part.corners() if isinstance(part, Patch) else part for part in parts]
        if any(each.ndim != 2 or each.shape[1] != 2 for each in spans):
            raise BadInput("a point does not have two coordinates")
        points = np.concatenate(spans) if box is None else np.array(box, float).reshape(-1, 2)
        if not all(np.isfinite(each).all() for each in (points, *spans)):
            raise BadInput("a coordinate is not a finite number")
        return cls(values.name(label), np.r_[points.min(0), points.max(0)], tuple(parts), **marks)

    @classmethod
    def of_box(cls, label: Any, low: Array, high: Array, degrees: float = 0, **marks: bool) -> "Thing":
        """The box is stated unturned, and turns clockwise about its centre."""
        if not np.isfinite([*low, *high, degrees]).all():
            raise BadInput("a coordinate is not a finite number")
        if degrees % 180:
            return cls.of(label, [values.turned_box((low + high) / 2, high - low, degrees)], **marks)
        return cls.of(label, [], box=[low, np.maximum(low, high)], **marks)


@dataclass(frozen=True)
class Scene:
    picture: File
    size: tuple[int, int]
    things: list[Thing]
    split: str
    image_id: Any = None

    @classmethod
    def checked(
        cls, picture: File, things: list[Thing], split: str, stated: tuple[Any, Any] = (0, 0), image_id: Any = None
    ) -> "Scene":
        """With its boxes clipped to the image. A ``stated`` size of nothing or zero is not known."""
        size = width, height = image_size(picture)
        sides = tuple(values.number(side or 0) for side in stated)
        if all(sides) and sides != size:
            turned = " (it is read as its EXIF says it is turned)" * (sides == size[::-1])
            raise BadInput(f"it states {stated[0]} x {stated[1]} pixels, but {picture} has {width} x {height}{turned}")
        return replace(cls.of_size(picture, size, things), split=split, image_id=image_id)

    @classmethod
    def of_size(cls, picture: Any, size: tuple[int, int], things: list[Thing]) -> "Scene":
        """With its boxes clipped to the image. One that lies outside it is an error."""
        boxes = [thing.box.clip(0, size * 2) for thing in things]
        name = picture if isinstance(picture, str | Source) else "its image"
        for thing, box in zip(things, boxes, strict=True):
            if not area_of(box) > _LEAST_WITHIN * area_of(thing.box):
                fault = f"lies outside {name}, of {size[0]} x {size[1]} pixels" if area_of(thing.box) else "is empty"
                raise BadInput(f"the box of {thing.label!r}, {thing.box.round(1).tolist()}, {fault}")
        return cls(picture, size, [replace(t, box=box) for t, box in zip(things, boxes, strict=True)], "")


@dataclass
class Annotations:
    format: str
    scenes: list[Scene] = field(default_factory=list)
    faults: list[BadInput] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def reading(self, file: Any, where: str = "") -> Iterator[None]:
        """A fault is noted under the file's name, and the other files go on."""
        try:
            yield
        except BadInput as error:
            cause = str(error) if error.name and error.name != str(file) else error.cause
            self.faults.append(BadInput(where + cause, str(file)))
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            OverflowError,
            RecursionError,
            MemoryError,
        ) as error:
            cause = f"the field {error} is missing" if isinstance(error, KeyError) else str(error)
            self.faults.append(BadInput(f"{where}not valid {self.format} ({cause[:200]})", str(file)))


@dataclass(frozen=True, eq=False)
class Crop(Source):
    """One annotated object as an image: its box, with any mask as its alpha."""

    picture: File
    thing: Thing
    number: int
    is_mask: bool = False
    """Whether the image is an ignore mask, which is cut alike but keeps its own alpha."""

    def __str__(self) -> str:
        return f"{self.picture}, object {self.number + 1}"

    def pixels(self) -> Array:
        stamp = os.stat(self.picture) if isinstance(self.picture, str) and os.path.exists(self.picture) else None
        image = _decoded(self.picture, stamp and (stamp.st_ino, stamp.st_mtime_ns))
        low = np.minimum(np.rint(self.thing.box[:2]), np.array(image.shape[1::-1]) - 1).astype(int)
        high = np.maximum(np.rint(self.thing.box[2:]).astype(int), low + 1)
        crop = image[low[1] : high[1], low[0] : high[0]]
        if not self.thing.parts:
            return crop.copy()
        margins = [(_MARGIN, _MARGIN)] * 2
        if self.is_mask:
            return np.pad(crop, [*margins, (0, 0)][: crop.ndim], "edge")
        colour = np.dstack([crop] * 3) if crop.ndim == 2 else crop[..., :3]
        alpha = _mask(self.thing.parts, low, crop.shape[:2]) * (crop[..., 3] / 255 if crop.shape[2:] == (4,) else 1)
        return np.dstack([np.pad(colour, [*margins, (0, 0)], "edge"), np.pad(alpha, margins).astype(crop.dtype)])


@lru_cache(maxsize=1)
def _decoded(picture: File, version: Any) -> Array:
    """An image's objects come one after another."""
    return load_image(picture)


def _mask(parts: tuple[Array | Patch, ...], origin: Array, shape: tuple[int, ...]) -> Array:
    fineness = _FINENESS if _FINENESS**2 * shape[0] * shape[1] < _MOST_FINE_PIXELS else 1
    fine = np.zeros((fineness * shape[0], fineness * shape[1]), np.uint8)
    for part in parts:
        if isinstance(part, Patch):
            bits = np.unpackbits(part.packed, 1, part.width) * np.uint8(255)
            shift = np.c_[np.eye(2), (part.left, part.top) - origin]
            fine |= cv2.warpAffine(bits, shift, shape[::-1]).repeat(fineness, 0).repeat(fineness, 1)
        else:
            places = (fineness * (part - origin) - 0.5).clip(-(2**20), 2**20)
            cv2.fillPoly(fine, [np.rint(places * 2**_FRACTION_BITS).astype(np.int32)], 255, shift=_FRACTION_BITS)
    # A hard edge shows that someone drew the mask, so that it may be loose.
    return cv2.compare(cv2.resize(fine, shape[::-1], interpolation=cv2.INTER_AREA), 127, cv2.CMP_GT)
