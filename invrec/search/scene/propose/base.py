"""What a proposer is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from threading import Lock
from typing import ClassVar, NamedTuple

import numpy as np

from invrec.base.threads import threaded
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import shrink
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.channels import channels_of
from invrec.search.scene.propose.level_lines import Lines, Window, level_lines
from invrec.search.scene.pyramid import Pyramid
from invrec.search.scene.scene import Scene
from invrec.search.scene.template import Template
from invrec.search.tables import Columns, Table
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    # A larger octave is read in tiles, since the level lines of noise take some 700 bytes a pixel.
    most_untiled: int = 1_200_000
    tile_side: int = 720  # A tile has this many pixels a side, and its lines take up to 350 MB.
    # Tiles overlap by this many pixels. An object that no tile holds is large enough for the next octave.
    tile_overlap: int = 100


SETTINGS = Settings()


@dataclass
class Area:
    """Part of a scene, with what several proposers need of it. A large scene has several, so that memory stays flat."""

    image: Array
    pyramid: Pyramid
    has_plain_parts: bool
    windows: list[Window]
    is_whole: bool
    """Otherwise it is a tile of one fine octave, of use only for its lines."""
    _lines: list[Lines] = field(default_factory=list, init=False)
    _tracing: Lock = field(default_factory=Lock, init=False)

    @classmethod
    def whole(cls, scene: Scene, has_plain_parts: bool) -> "Area":
        """Every octave that is small enough to be read at once."""
        octaves = [
            octave for octave, slopes in scene.pyramid.magnitudes.items() if slopes.size <= SETTINGS.most_untiled
        ]
        return cls(scene.image, scene.pyramid, has_plain_parts, list(map(Window, octaves)), True)

    def with_tiles(self) -> Iterator["Area"]:
        """Yield the area itself, and then tiles of the finer octaves."""
        yield self
        for octave, slopes in self.pyramid.magnitudes.items():
            for rows, columns in product(*map(_tiles, slopes.shape)) if slopes.size > SETTINGS.most_untiled else ():
                yield replace(self, windows=[Window(octave, rows, columns)], is_whole=False)

    def brightness(self, most_pixels: int) -> tuple[Array, Array]:
        """Return the unsmoothed brightness, reduced if need be, and the matrix from its pixels to the image's."""
        height, width = self.image.shape[:2]
        small, to_image = shrink(self.image, int(max(height, width) * np.sqrt(most_pixels / (height * width))))
        return np.ascontiguousarray(channels_of(small)[..., 0]), to_image

    @property
    def lines(self) -> list[Lines]:
        """The level lines of each window. The first proposer that asks traces them, and any other waits for it."""
        with self._tracing:
            if not self._lines:
                self._lines += threaded(self._lines_in, self.windows)
        return self._lines

    def _lines_in(self, window: Window) -> Lines:
        return level_lines(self.pyramid, window, of_colours=self.has_plain_parts and window is self.windows[0])


def _tiles(length: int) -> list[slice]:
    count = int(np.ceil((length - SETTINGS.tile_overlap) / (SETTINGS.tile_side - SETTINGS.tile_overlap)).clip(1))
    starts = np.linspace(0, max(length - SETTINGS.tile_overlap, 0), count + 1).astype(int).tolist()
    return [slice(start, stop + SETTINGS.tile_overlap) for start, stop in pairwise(starts)]


class Proposer(ABC):
    """One way to guess poses. Wrong guesses cost only time, since every one is checked.

    It is made, and run, only if it describes some example.
    """

    name: ClassVar[str]
    """This is the name of the proposer's table."""
    columns: ClassVar[Columns]
    reads_tiles: ClassVar[bool] = False

    def __init__(self, table: Table, allowed: ViewsAllowed) -> None:
        """``table`` holds the rows of all examples, and whose they are."""
        self.table, self.allowed = table, allowed

    @staticmethod
    @abstractmethod
    def describe(template: Template, allowed: ViewsAllowed) -> Table | None:
        """What it needs to know of one example; None if that does not suit it."""

    @abstractmethod
    def propose(self, area: Area) -> Candidates: ...
