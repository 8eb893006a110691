"""The templates that a scene is searched for: one for each example, and for a crop a second, uncut."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.foreground.cutout import how_taken, is_piece
from invrec.foreground.detail import Detail
from invrec.foreground.palette import PALETTE_SHAPE
from invrec.geometry.groups import MatrixGroup
from invrec.geometry.matrices import Array, affine, project, rotation_matrix, scale_of
from invrec.search.result import Match
from invrec.search.scene import look_alikes
from invrec.search.scene.edges import Edges
from invrec.search.scene.library import LAYOUT, Key, Library
from invrec.search.scene.patches import Interior, Patch
from invrec.search.scene.raster import PixelSample, Raster
from invrec.search.scene.reference import Reference
from invrec.search.scene.template import Template
from invrec.search.scene.texture import Texture
from invrec.search.tables import Table, Tables


class Settings(NamedTuple):
    # The sweep's work grows as the square of the radius, so even a needle is reduced to this many pixels.
    most_coarsest: float = 80.0
    least_side: float = 18.0  # A reduced template keeps this root of its area in pixels, which still shows its shape.
    least_width: float = 7.0  # It also keeps this width in pixels, so that the two sides of a screw stay apart.


SETTINGS = Settings()


class Gallery:
    def __init__(
        self, library: Library, numbers: Array, tables: Tables, describe: Callable[[Key], dict[str, Table]]
    ) -> None:
        """Hold the examples with those ``numbers``. The ``tables`` are brought up to date with them."""
        self.allowed, self.numbers, self._library, self._tables = library.allowed, numbers, library, tables
        examples = library.examples.take(numbers.tolist())
        self.readings, self.example_of = examples.readings()
        """The second gives each template's place among ``numbers``."""
        self.is_uncut = np.diff(self.example_of, prepend=-1) == 0
        self.is_whole = np.array([how_taken(packed) == "whole" for packed in self.readings.packed])
        self.is_crop = np.bincount(self.example_of, self.is_uncut & self.is_whole)[self.example_of] > 0
        self.is_piece = np.array(list(map(is_piece, examples.packed)))[self.example_of] & ~self.is_uncut
        self.is_page = np.array([examples.is_page(number) for number in range(len(examples))])[self.example_of]
        self.first_of = np.flatnonzero(~self.is_uncut)
        """This is each example's first template."""
        self._keys: list[Key] = list(zip(numbers[self.example_of].tolist(), self.is_uncut.tolist(), strict=True))
        tables.extend(len(self.readings), lambda template: describe(self._keys[template]))
        own = tables.by_name["examples"]
        self.units: Array = own["unit"]
        """These matrices go to each example's own pixels, from its unit coordinates."""
        self.radii, self.uprights = scale_of(self.units), own["upright"]
        self.stored_radii = own["radius"]
        """These radii are in each example's stored pixels, and ``radii`` in those of its image."""
        self.polarities = own["polarity"]
        self.is_outline_only, self.is_textured, self.inner_points = (
            own["is_outline_only"],
            own["is_textured"],
            own["inner_points"],
        )
        self.is_masked_picture = (
            np.array([how_taken(each) == "mask" for each in self.readings.packed]) & ~self.is_outline_only
        )
        self.hulls = np.split(tables.by_name["hulls"]["corner"], tables.starts("hulls")[1:-1])
        for uncut in np.flatnonzero(self.is_uncut).tolist():  # The two readings are one object, with one hull.
            source, other = (uncut, uncut - 1) if self.is_piece[uncut - 1] else (uncut - 1, uncut)
            self.hulls[other] = project(np.linalg.solve(self.units[other], self.units[source]), self.hulls[source])
        spans = own["spans"] + tables.starts("edges")[:-1, None, None]
        self.edges = Edges(tables.by_name["edges"]["points"], spans, own["radii"])
        self.has_edges: Array = np.asarray((np.diff(spans)[..., 0] > 0).any(1))

    @cached_property
    def look_alikes(self) -> look_alikes.LookAlikeIndex:
        return look_alikes.LookAlikeIndex(self._tables.by_name["look_alikes"], self.uprights, self.radii, self.allowed)

    @cached_property
    def ellipses(self) -> Array:
        """These matrices go from the unit disc to the ellipse within each template's smallest rectangle."""
        centres, sides, degrees = map(
            np.array, zip(*(cv2.minAreaRect(np.float32(hull)) for hull in self.hulls), strict=True)
        )
        return affine(rotation_matrix(np.radians(degrees))[:, :2, :2] * (sides[:, None] / 2 + 1e-6), centres)

    @cached_property
    def coarsest(self) -> Array:
        """The radius in pixels to which each template can be reduced and keep its shape."""
        sides = 2 * np.linalg.norm(self.ellipses[:, :2, :2], axis=1)
        return np.maximum(SETTINGS.least_side / np.sqrt(sides.prod(1)), SETTINGS.least_width / sides.min(1)).clip(
            0, SETTINGS.most_coarsest
        )

    @cached_property
    def has_fine_print(self) -> bool:
        return any(self.detail(each).is_fine_print for each in np.flatnonzero(self.is_page & ~self.is_uncut).tolist())

    @cached_property
    def plain_palettes(self) -> tuple[Array, Array]:
        """The templates that are known by their outlines alone, and their palettes, which are NaN if grey."""
        plain, grey = np.flatnonzero(self.is_outline_only & ~self.is_uncut), np.full(PALETTE_SHAPE, np.nan)
        palettes = [self.palette(each) if self.readings.has_colour(each) else None for each in plain.tolist()]
        return plain, np.array([grey if each is None else each for each in palettes]).reshape(-1, *PALETTE_SHAPE)

    def with_examples(self, numbers: Array) -> "Gallery":
        """A gallery that has those too. The templates of this one keep their numbers."""
        if not len(new := np.setdiff1d(numbers, self.numbers)):
            return self
        own = Tables(
            0, self._tables.count, {name: each for name, each in self._tables.by_name.items() if name in LAYOUT}
        )
        return Gallery(self._library, np.r_[self.numbers, new], own, self._library.rows)

    def template(self, template: int) -> Template:
        return self._library.template(self._keys[template])

    def patch(self, template: int, side: int) -> Patch:
        return self._library.patch(self._keys[template], side)

    def outline(self, template: int) -> Array:
        return self._library.outline(self._keys[template])

    def texture(self, template: int, side: int) -> Texture:
        return self._library.texture(self._keys[template], side)

    def interior(self, template: int, side: int) -> Interior:
        return self._library.interior(self._keys[template], side, bool(self.is_outline_only[template]))

    def raster(self, template: int, size: int, is_inner: bool = False) -> Raster:
        """The raster reduced ``size`` times by the root of two. ``is_inner`` asks for `Raster.within_outline`."""
        return self._library.raster(self._keys[template], self._radius(template, size), is_inner)

    def pixel_sample(self, template: int, size: int, count: int, is_inner: bool, group: MatrixGroup) -> PixelSample:
        return self._library.pixel_sample(self._keys[template], self._radius(template, size), count, is_inner, group)

    def reference(self, template: int, pose: Array) -> Reference:
        return self._library.reference(self._keys[template], pose)

    def detail(self, template: int) -> Detail:
        detail = self._library.detail(self._keys[template][0])
        assert detail is not None
        return detail

    def edge_length(self, template: int) -> float:
        """That of its largest `Reference`. A piece of an object has that of its whole crop."""
        return self._library.edge_length(self._keys[template + int(self.is_piece[template])])

    def has_marks(self, template: int) -> bool:
        return self._library.examples.has_marks(self._keys[template][0])

    def packed(self, template: int) -> bytes:
        """Return a template's example, as the model keeps it."""
        return self._library.examples.packed[self._keys[template][0]]

    def palette(self, template: int) -> Array | None:
        return self._library.palette(self._keys[template])

    def least_size(self, template: int) -> float:
        return self._library.least_size(self._keys[template])

    def symmetry(self, template: int) -> int:
        return self._library.symmetry(self._keys[template])

    def pose_of(self, match: Match, template: int) -> Array:
        """Return a match's pose from the unit coordinates of one of its example's templates."""
        assert match.pose is not None
        pose = match.pose @ self.units[template]
        return pose / pose[2, 2]

    def pose_as(self, template: int, pose: Array, other: int) -> Array:
        """One template's pose as that of another reading of the same example."""
        pose = pose @ np.linalg.solve(self.units[template], self.units[other])
        return pose / pose[2, 2]

    def templates_of(self, example: int) -> Array:
        """Return the templates of the example with that number in the model."""
        return np.flatnonzero(self.numbers[self.example_of] == example)

    def _radius(self, template: int, size: int) -> float:
        return float(self.stored_radii[template] / 2 ** (size / 2))
