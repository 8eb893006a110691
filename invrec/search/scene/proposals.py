"""What a proposer is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import ClassVar

import numpy as np

from invrec.geometry.matrices import Array
from invrec.geometry.sampling import shrink
from invrec.search.rows import Rows
from invrec.search.scene.faces import Face
from invrec.search.scene.level_lines import Lines, Window, level_lines
from invrec.search.scene.picture import Picture, tones_of
from invrec.search.tables import Table
from invrec.search.views_allowed import ViewsAllowed

WHOLE_OBJECT = (0.0, 0.0, 1.0)

_MOST_UNTILED = 1_200_000  # pixels; the lines of noise take some 700 bytes each
_TILE_SIDE, _TILE_OVERLAP = 720, 100  # an object that no tile holds is large enough for the next octave


@dataclass(frozen=True)
class Proposals(Rows):
    pose: Array
    """From the example's unit coordinates to the picture's pixels."""
    anchor: Array
    """The centre and the radius of the piece of the example that the pose was found from, in unit coordinates."""

    @classmethod
    def none(cls) -> "Proposals":
        return cls(np.empty(0, np.int64), np.empty((0, 3, 3)), np.empty((0, 3)))

    @classmethod
    def of_whole_objects(cls, examples: Array, poses: Array) -> "Proposals":
        return cls(np.asarray(examples, np.int64), poses, np.tile(WHOLE_OBJECT, (len(poses), 1)))


@dataclass
class Scene:
    """A picture, with what several proposers need of it. A large one is several scenes, so that memory stays flat."""

    image: Array
    picture: Picture
    has_plain_parts: bool
    windows: list[Window]
    is_whole: bool
    """Otherwise it is a tile of one fine octave, of use only for its lines."""

    @classmethod
    def all_of(cls, image: Array, picture: Picture, has_plain_parts: bool) -> Iterator["Scene"]:
        fine = [octave for octave, slopes in enumerate(picture.slopes) if slopes.size > _MOST_UNTILED]
        yield cls(image, picture, has_plain_parts, list(map(Window, range(len(fine), picture.n_octaves))), True)
        for octave in fine:
            for rows, columns in product(*map(_tiles, picture.slopes[octave].shape)):
                yield cls(image, picture, has_plain_parts, [Window(octave, rows, columns)], False)

    def brightness(self, most_pixels: int) -> tuple[Array, Array]:
        """Unsmoothed, and reduced if need be; and the matrix from its pixels to the picture's."""
        height, width = self.image.shape[:2]
        small, to_picture = shrink(self.image, int(max(height, width) * np.sqrt(most_pixels / (height * width))))
        return np.ascontiguousarray(tones_of(small)[..., 0]), to_picture

    @cached_property
    def lines(self) -> list[Lines]:
        return [
            level_lines(self.picture, window, of_colours=self.has_plain_parts and window is self.windows[0])
            for window in self.windows
        ]


def _tiles(length: int) -> list[slice]:
    count = int(np.ceil((length - _TILE_OVERLAP) / (_TILE_SIDE - _TILE_OVERLAP)).clip(1))
    starts = np.linspace(0, max(length - _TILE_OVERLAP, 0), count + 1).astype(int).tolist()
    return [slice(start, stop + _TILE_OVERLAP) for start, stop in pairwise(starts)]


class Proposer(ABC):
    """One way to guess poses. Wrong guesses cost only time, since the verifier tries them all.

    It is made, and run, only if it describes some example.
    """

    name: ClassVar[str]
    """Of its table."""
    reads_tiles: ClassVar[bool] = False

    def __init__(self, table: Table, allowed: ViewsAllowed) -> None:
        """``table`` holds the rows of all examples, and whose they are."""
        self.table, self.allowed = table, allowed

    @staticmethod
    @abstractmethod
    def describe(face: Face, allowed: ViewsAllowed) -> Table | None:
        """What it needs to know of one example; None if that does not suit it."""

    @abstractmethod
    def propose(self, scene: Scene) -> Proposals: ...
