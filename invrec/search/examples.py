"""The examples of a model, as it keeps them in memory and in its file."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cv2
import numpy as np

from invrec.foreground.cutout import COLOURED, Cutout, image_shape, is_piece, packed_detail, split_uncut
from invrec.foreground.detail import Detail, count_corners
from invrec.geometry.matrices import Array, project
from invrec.search.result import Origin
from invrec.search.view import hull_of, unit_frame

_PAGE_CORNERS = 120  # A symbol or a playing card has fewer, and most of those may be a look-alike's too.


class _Stored(Sequence[bytes]):
    """Packed examples that lie end to end in one array, which may be mapped from a file; and after them, newer ones."""

    def __init__(self, data: Array, lengths: Array, newer: Sequence[bytes] = ()) -> None:
        if data.dtype != np.uint8 or lengths.min(initial=1) < 1 or lengths.sum() != len(data):
            raise ValueError("its examples do not have the lengths that it states")
        self.data, self.lengths, self.newer, self._ends = data, lengths, newer, np.cumsum(lengths)

    def __len__(self) -> int:
        return len(self.lengths) + len(self.newer)

    def __getitem__(self, index: Any) -> Any:
        if (index := range(len(self))[index]) >= len(self.lengths):
            return self.newer[index - len(self.lengths)]
        return self.data[self._ends[index] - self.lengths[index] : self._ends[index]].tobytes()


@dataclass
class Examples:
    """Each example is packed bytes, the matrix from its own pixels to its image's, and its class's number."""

    packed: Sequence[bytes] = field(default_factory=list)
    to_image: Array = field(default_factory=lambda: np.empty((0, 3, 3)))
    classes: Array = field(default_factory=lambda: np.empty(0, int))
    _palettes: dict[int, Array | None] = field(default_factory=dict)
    _least_sizes: dict[int, float] = field(default_factory=dict)
    _has_marks: dict[int, bool] = field(default_factory=dict)
    _origins: dict[int, Origin] = field(default_factory=dict)
    _frames: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.packed)

    def extend(self, packed: Iterable[tuple[bytes, Array]]) -> None:
        blobs, matrices = zip(*packed, strict=True)
        old, self.to_image = self.packed, np.concatenate([self.to_image, matrices])
        self.packed = (
            _Stored(old.data, old.lengths, [*old.newer, *blobs]) if isinstance(old, _Stored) else [*old, *blobs]
        )

    def take(self, numbers: list[int]) -> "Examples":
        return Examples([self.packed[number] for number in numbers], self.to_image[numbers], self.classes[numbers])

    def cutout(self, index: int, *, with_colour: bool = False) -> Cutout:
        return Cutout.unpack(self.packed[index], self.to_image[index], with_colour=with_colour)

    def readings(self) -> tuple["Examples", Array]:
        """Each example followed by its uncut image, if it has one; and the example's number for each of those."""
        rows = [
            (number, *reading)
            for number, (own, uncut) in enumerate(map(split_uncut, self.packed))
            for reading in filter(None, [(own, self.to_image[number]), uncut])
        ]
        numbers, packed, matrices = map(list, zip(*rows, strict=True))
        return Examples(packed, np.array(matrices), self.classes[numbers]), np.array(numbers)

    def extent(self, index: int) -> tuple[bytes, Array]:
        """The reading that gives an example's outline, box and centre, with its matrix."""
        uncut = split_uncut(self.packed[index])[1] if is_piece(self.packed[index]) else None
        return uncut or (self.packed[index], self.to_image[index])

    def extent_frame(self, index: int) -> tuple[Array, Array]:
        """Return the matrix from the unit disc to an example's `extent`, and its hull, in the pixels of its image."""
        if index not in self._frames:
            whole = Cutout.unpack(*self.extent(index))
            self._frames[index] = (
                whole.to_image @ unit_frame(whole.cover),
                project(whole.to_image, hull_of(whole.cover)),
            )
        return self._frames[index]

    def drop_uncut(self) -> None:
        self.packed = [split_uncut(packed)[0] for packed in self.packed]

    def detail(self, index: int) -> Detail | None:
        packed = packed_detail(self.packed[index])
        return Detail.unpack(packed) if packed else None

    def is_page(self, index: int) -> bool:
        """Whether an example is large and full of fine detail, as a form or a circuit board is."""
        packed = packed_detail(self.packed[index])
        return packed is not None and count_corners(packed) >= _PAGE_CORNERS and self.has_marks(index)

    def origin(self, index: int) -> Origin:
        if index not in self._origins:
            self._origins[index] = Origin(zlib.crc32(packed := self.packed[index]), image_shape(packed))
        return self._origins[index]

    def has_colour(self, index: int) -> bool:
        return bool(self.packed[index][0] & COLOURED)

    def has_marks(self, index: int) -> bool:
        """Whether an example has print, several pieces or several holes, and so is more than a silhouette."""
        if index not in self._has_marks:
            cutout = self.cutout(index)
            solid = cutout.cover // 128
            outlines, pieces = (
                len(cv2.findContours(solid, mode, cv2.CHAIN_APPROX_SIMPLE)[0])
                for mode in (cv2.RETR_LIST, cv2.RETR_EXTERNAL)
            )
            self._has_marks[index] = len(cutout.layers()) > 1 or pieces > 1 or outlines > 2
        return self._has_marks[index]

    def palette(self, index: int) -> Array | None:
        if index not in self._palettes:
            self._palettes[index] = self.cutout(index, with_colour=True).palette
        return self._palettes[index]

    def least_size(self, index: int) -> float:
        if index not in self._least_sizes:
            self._least_sizes[index] = self.cutout(index).least_size()
        return self._least_sizes[index]

    def export(self) -> dict[str, Any]:
        stored = (
            self.packed
            if isinstance(self.packed, _Stored)
            else _Stored(np.empty(0, np.uint8), np.empty(0, int), self.packed)
        )
        return {
            "bytes": np.frombuffer(b"".join([stored.data.data, *stored.newer]), np.uint8)
            if stored.newer
            else stored.data,
            "lengths": np.r_[stored.lengths, np.array([len(blob) for blob in stored.newer], int)],
            "to_image": self.to_image,
            "classes": self.classes,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Examples":
        packed = _Stored(state["bytes"], state["lengths"])
        if not len(packed) == len(state["to_image"]) == len(state["classes"]):
            raise ValueError("its examples, their matrices and their classes differ in number")
        return cls(packed if isinstance(packed.data, np.memmap) else list(packed), state["to_image"], state["classes"])
