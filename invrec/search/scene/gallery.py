"""The examples, as the scene search needs them: one template each, and for a crop a second, uncut."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import cv2
import numpy as np

from invrec.foreground.cutout import how_taken, is_piece
from invrec.geometry.boxes import size_of
from invrec.geometry.groups import Affine, MatrixGroup, Similarity
from invrec.geometry.matrices import Array, affine, project, scale_of, turn
from invrec.search.examples import Examples
from invrec.search.result import Match
from invrec.search.scene import look_alikes
from invrec.search.scene.edges import OUTER, RELIABILITY, Edges
from invrec.search.scene.patches import Interior, Patch, template_patch
from invrec.search.scene.raster import PixelSample, Raster
from invrec.search.scene.template import Template
from invrec.search.scene.texture import Texture
from invrec.search.tables import Table, Tables
from invrec.search.view import View, hull_of
from invrec.search.views_allowed import ViewsAllowed

Describers = dict[str, Callable[[Template, ViewsAllowed], Table | None]]
"""For each proposer's table, what gives one template's rows."""

_TEMPLATES_KEPT, _PATCHES_KEPT, _TEXTURES_KEPT = 48, 1024, 192  # each takes up to 3 MB, 130 kB and 600 kB
_SMALL_RASTERS_KEPT, _LARGE_RASTERS_KEPT, _SMALL_RASTER = 1024, 32, 80.0  # up to 300 kB and 2 MB; a radius in pixels
_SAMPLES_KEPT = 512  # of up to 400 kB
_MOST_COARSEST = 80.0  # pixels; the sweep's work grows as the square of this, so a needle is reduced further
_LEAST_SIDE, _LEAST_WIDTH = 18.0, 7.0  # pixels: the root of the area, and the width, that a reduced template keeps
_SAME_SIDES = 0.12  # a logarithm of their ratio
_AFFINE, _SIMILARITY = Affine(), Similarity()


class Gallery:
    def __init__(self, examples: Examples, allowed: ViewsAllowed, tables: Tables, describers: Describers) -> None:
        """``tables`` are brought up to date with the examples."""
        self.allowed, self._tables = allowed, tables
        self.readings, self.example_of = examples.readings()
        self.is_uncut = np.diff(self.example_of, prepend=-1) == 0
        self.is_whole = np.array([how_taken(packed) == "whole" for packed in self.readings.packed])
        self.is_crop = np.bincount(self.example_of, self.is_uncut & self.is_whole)[self.example_of] > 0
        self.is_piece = np.array(list(map(is_piece, examples.packed)))[self.example_of] & ~self.is_uncut
        self.first_of = np.flatnonzero(~self.is_uncut)
        """Each example's first template."""
        self.template = lru_cache(_TEMPLATES_KEPT)(self._template)
        self.patch = lru_cache(_PATCHES_KEPT)(self._patch)
        self.texture = lru_cache(_TEXTURES_KEPT)(self._texture)
        self._rasters = [lru_cache(kept)(self._raster) for kept in (_SMALL_RASTERS_KEPT, _LARGE_RASTERS_KEPT)]
        self.pixel_sample = lru_cache(_SAMPLES_KEPT)(self._pixel_sample)
        self.interior = lru_cache(_PATCHES_KEPT)(self._interior)
        self.inner_colours = lru_cache(_PATCHES_KEPT)(self._inner_colours)
        self.symmetry = lru_cache(None)(self._symmetry)
        tables.extend(len(self.readings), partial(self._describe, describers))
        own = tables.by_name["examples"]
        self.units: Array = own["unit"]
        """To each example's own pixels, from its unit coordinates."""
        self.radii, self.uprights = scale_of(self.units), own["upright"]
        self.stored_radii = own["radius"]
        """In the pixels that are kept of each example, where ``radii`` are in those that it was given with."""
        self.polarities, self.outline_shares = own["polarity"], own["outline_share"]
        self.is_plain, self.is_textured, self.inner_points = own["is_plain"], own["is_textured"], own["inner_points"]
        self.hulls = np.split(tables.by_name["hulls"]["corner"], tables.starts("hulls")[1:-1])
        for uncut in np.flatnonzero(self.is_uncut).tolist():  # the two are one object, with one hull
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
        """From the unit disc to the ellipse within each template's smallest rectangle."""
        centres, sides, degrees = map(
            np.array, zip(*(cv2.minAreaRect(np.float32(hull)) for hull in self.hulls), strict=True)
        )
        return affine(turn(np.radians(degrees))[:, :2, :2] * (sides[:, None] / 2 + 1e-6), centres)

    @cached_property
    def coarsest(self) -> Array:
        """The radius in pixels to which each template can be reduced and keep its shape."""
        sides = 2 * np.linalg.norm(self.ellipses[:, :2, :2], axis=1)
        return np.maximum(_LEAST_SIDE / np.sqrt(sides.prod(1)), _LEAST_WIDTH / sides.min(1)).clip(0, _MOST_COARSEST)

    @cached_property
    def has_look_alike(self) -> Array:
        """Whether a template is textured, and one of another class is too, with about its length and width."""
        sides = np.log(np.sort(np.linalg.norm(self.ellipses[:, :2, :2], axis=1)) * self.radii[:, None])
        classes = self.readings.classes
        return self.is_textured & [
            (self.is_textured & (classes != own) & (np.abs(sides - each).max(1) < _SAME_SIDES)).any()
            for own, each in zip(classes, sides, strict=True)
        ]

    @cached_property
    def sizes(self) -> Array:
        """The `size_of` each template's hull, in its radii."""
        return np.array(list(map(size_of, self.hulls)))

    def raster(self, template: int, size: int, is_inner: bool = False) -> Raster:
        """Reduced ``size`` times by the root of two; and with ``is_inner``, only `Raster.within_outline`."""
        radius = float(self.stored_radii[template] / 2 ** (size / 2))
        return self._rasters[radius > _SMALL_RASTER](template, radius, is_inner)

    def pose_of(self, match: Match, template: int) -> Array:
        """From the unit coordinates of one of its example's templates."""
        assert match.pose is not None
        pose = match.pose @ self.units[template]
        return pose / pose[2, 2]

    def templates_of(self, example: int) -> Array:
        return np.flatnonzero(self.example_of == example)

    def _describe(self, describers: Describers, number: int) -> dict[str, Table]:
        template = self.template(number)
        edges, from_pixels = Edges.of(template), np.linalg.inv(template.unit)
        upright = from_pixels @ look_alikes.outline_frame(template.cover, self.allowed.whiten)
        own = {
            "unit": template.cutout.to_image @ template.unit,
            "radius": template.radius,
            "upright": upright,
            "polarity": template.cutout.polarity,
            "outline_share": edges.points[:, OUTER]
            @ edges.points[:, RELIABILITY]
            / (edges.points[:, RELIABILITY].sum() + 1e-6),
            "is_plain": template.is_plain,
            "is_textured": template.is_textured,
            "inner_points": project(from_pixels, template.cutout.inner_points()).astype(np.float16),
            "spans": edges.spans[0],
            "radii": edges.radii[0],
        }
        tables = {
            "examples": {name: np.asarray(value)[None] for name, value in own.items()},
            "hulls": {"corner": project(from_pixels, hull_of(template.cutout.cover))},
            "edges": {"points": edges.points},
        }
        if template.is_textured:
            tables["look_alikes"] = look_alikes.describe(self.patch(number, look_alikes.SOURCE_SIDE), upright)
        return tables | {name: rows for name, each in describers.items() if (rows := each(template, self.allowed))}

    def _template(self, number: int) -> Template:
        return Template(self.readings.cutout(number, with_colour=True), is_crop=bool(self.is_crop[number]))

    def _patch(self, number: int, side: int) -> Patch:
        return template_patch(self.template(number), side)

    def _raster(self, number: int, radius: float, is_inner: bool) -> Raster:
        raster = Raster.of(self.template(number), radius)
        return raster.within_outline() if is_inner else raster

    def _pixel_sample(self, number: int, size: int, count: int, is_inner: bool, group: MatrixGroup) -> PixelSample:
        return PixelSample.of(self.raster(number, size, is_inner), group, count)

    def _interior(self, number: int, side: int) -> Interior:
        return Interior.of(self.patch(number, side), bool(self.is_plain[number]))

    def _inner_colours(self, number: int) -> Array | None:
        """At its `inner_points`: RGB; or one column, for a grey texture of unknown lightness; or None."""
        cutout = self.template(number).cutout
        x, y = cutout.inner_points().T
        if cutout.colour is not None:
            return cutout.colour[y, x].astype(float)
        return None if cutout.texture is None else 128 * (1 + cutout.shading()[y, x, None].astype(float))

    def _texture(self, number: int, side: int) -> Texture:
        return Texture(self.patch(number, side), _AFFINE if self.allowed.whiten else _SIMILARITY)

    def _symmetry(self, number: int) -> int:
        return View(self.readings.cutout(number), self.allowed.whiten).symmetry
