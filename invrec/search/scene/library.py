"""Whatever is worked out from one template, made when it is first needed and kept in caches of bounded size."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from invrec.foreground.cutout import Cutout, how_taken, split_uncut
from invrec.geometry.groups import Affine, MatrixGroup, Similarity
from invrec.geometry.matrices import Array, linear_at_origin, project, scale_of
from invrec.search.examples import Examples
from invrec.search.scene import look_alikes
from invrec.search.scene.edges import COLOUR_STEP, SIZES, Edges, X, Y
from invrec.search.scene.patches import Interior, Patch, template_patch
from invrec.search.scene.raster import PixelSample, Raster
from invrec.search.scene.reference import MOST_ENLARGED, Reference, reference_radii
from invrec.search.scene.template import Template
from invrec.search.scene.texture import Texture
from invrec.search.tables import Layout, Table, Tables
from invrec.search.view import View, hull_of
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    templates_kept: int = 48  # A template takes up to 3 MB.
    patches_kept: int = 1024  # A patch takes up to 130 kB.
    textures_kept: int = 192  # A texture takes up to 600 kB.
    small_rasters_kept: int = 1024  # A small raster takes up to 300 kB.
    large_rasters_kept: int = 32  # A large raster takes up to 2 MB.
    small_raster: float = 80.0  # A raster is small up to this radius in pixels.
    samples_kept: int = 512  # A sample of pixels takes up to 400 kB.
    references_kept: int = 192  # A reference takes up to 600 kB.
    details_kept: int = 8  # A page's detail takes up to 10 MB.
    rows_kept: int = 512  # A template's rows take up to 200 kB.
    facts_kept: int = 8192  # A palette, a size or a symmetry takes up to 4 kB.
    furthest: float = 4.0  # No point of a sound template lies further from its centre, in unit coordinates.


SETTINGS = Settings()

Key = tuple[int, bool]
"""An example's number, and whether this is its second reading."""

LAYOUT: Layout = {
    "examples": {
        "unit": ("f8", 3, 3),
        "radius": ("f8",),
        "upright": ("f8", 3, 3),
        "polarity": ("i8",),
        "is_outline_only": ("?",),
        "is_textured": ("?",),
        "inner_points": ("f2", None, 2),
        "spans": ("i8", SIZES, 2),
        "radii": ("f8", SIZES),
    },
    "hulls": {"corner": ("f8", 2)},
    "edges": {"points": ("f4", COLOUR_STEP + 3)},
    "look_alikes": look_alikes.COLUMNS,
}

_AFFINE, _SIMILARITY = Affine(), Similarity()


def are_sound(tables: Tables) -> bool:
    """Whether tables of the right `LAYOUT` point only into themselves, as the kernels take for granted."""
    own, edges, hulls = (tables.by_name.get(name) for name in ("examples", "edges", "hulls"))
    if own is None or edges is None or hulls is None or not np.array_equal(own["example"], np.arange(tables.count)):
        return False
    spans, counts = own["spans"], np.diff(tables.starts("edges"))[:, None]
    return bool(
        ((spans[..., 0] >= 0) & (spans[..., 0] <= spans[..., 1]) & (spans[..., 1] <= counts)).all()
        and np.diff(tables.starts("hulls")).min() >= 3
        and min(own["radius"].min(), own["radii"].min(), np.abs(np.linalg.det(own["unit"])).min()) > 0
        and max(own["radius"].max(), own["radii"].max()) < 1000
        and max(np.abs(edges["points"][:, [X, Y]]).max(initial=0), np.abs(hulls["corner"]).max()) < SETTINGS.furthest
    )


class Library:
    def __init__(self, examples: Examples, allowed: ViewsAllowed) -> None:
        self.examples, self.allowed = examples, allowed
        self.template = lru_cache(SETTINGS.templates_kept)(self._template)
        self.rows = lru_cache(SETTINGS.rows_kept)(self.describe)
        self.patch = lru_cache(SETTINGS.patches_kept)(self._patch)
        self.outline = lru_cache(SETTINGS.patches_kept)(self._outline)
        self.texture = lru_cache(SETTINGS.textures_kept)(self._texture)
        self._rasters = [
            lru_cache(kept)(self._raster) for kept in (SETTINGS.small_rasters_kept, SETTINGS.large_rasters_kept)
        ]
        self.pixel_sample = lru_cache(SETTINGS.samples_kept)(self._pixel_sample)
        self.interior = lru_cache(SETTINGS.patches_kept)(self._interior)
        self._reference = lru_cache(SETTINGS.references_kept)(lambda key, radius: Reference(self.template(key), radius))
        self.detail = lru_cache(SETTINGS.details_kept)(examples.detail)
        self._radii = lru_cache(SETTINGS.facts_kept)(lambda key: reference_radii(self.template(key)))
        self.edge_length = lru_cache(SETTINGS.facts_kept)(self._edge_length)
        self.palette = lru_cache(SETTINGS.facts_kept)(lambda key: self._cutout(key).palette)
        self.least_size = lru_cache(SETTINGS.facts_kept)(lambda key: self._cutout(key).least_size())
        self.symmetry = lru_cache(SETTINGS.facts_kept)(lambda key: View(self._cutout(key), allowed.whiten).symmetry)

    def describe(self, key: Key) -> dict[str, Table]:
        """Return a template's rows of the tables in `LAYOUT`."""
        template = self.template(key)
        edges, from_pixels = Edges.of(template), np.linalg.inv(template.unit)
        upright = self._upright(key)
        own = {
            "unit": template.cutout.to_image @ template.unit,
            "radius": template.radius,
            "upright": upright,
            "polarity": np.int64(template.cutout.polarity),
            "is_outline_only": template.is_outline_only,
            "is_textured": template.is_textured,
            "inner_points": project(from_pixels, template.cutout.inner_points()).astype(np.float16),
            "spans": edges.spans[0].astype(np.int64),
            "radii": edges.radii[0],
        }
        tables = {
            "examples": {name: np.asarray(value)[None] for name, value in own.items()},
            "hulls": {"corner": project(from_pixels, hull_of(template.cutout.cover))},
            "edges": {"points": edges.points},
        }
        if template.is_textured:
            tables["look_alikes"] = look_alikes.describe(self.patch(key, look_alikes.SOURCE_SIDE), upright)
        return tables

    def raster(self, key: Key, radius: float, is_inner: bool) -> Raster:
        return self._rasters[radius > SETTINGS.small_raster](key, radius, is_inner)

    def reference(self, key: Key, pose: Array) -> Reference:
        """Return the largest reference that the image can fill at a ``pose``."""
        radii, seen = self._radii(key), float(scale_of(linear_at_origin(pose)))
        return self._reference(key, next((each for each in radii if each <= MOST_ENLARGED * seen), radii[-1]))

    def _edge_length(self, key: Key) -> float:
        return self._reference(key, self._radii(key)[0]).edge_length

    def _cutout(self, key: Key) -> Cutout:
        own, second = split_uncut(self.examples.packed[key[0]])
        return Cutout.unpack(
            *(second if key[1] and second else (own, self.examples.to_image[key[0]])), with_colour=True
        )

    def _template(self, key: Key) -> Template:
        second = split_uncut(self.examples.packed[key[0]])[1]
        return Template(self._cutout(key), is_crop=second is not None and how_taken(second[0]) == "whole")

    def _patch(self, key: Key, side: int) -> Patch:
        return template_patch(self.template(key), side)

    def _outline(self, key: Key) -> Array:
        return look_alikes.outline_spectrum(self.patch(key, look_alikes.SOURCE_SIDE), self._upright(key))

    def _upright(self, key: Key) -> Array:
        template = self.template(key)
        return np.linalg.solve(template.unit, look_alikes.outline_frame(template.cover, self.allowed.whiten))

    def _raster(self, key: Key, radius: float, is_inner: bool) -> Raster:
        raster = Raster.of(self.template(key), radius)
        return raster.within_outline() if is_inner else raster

    def _pixel_sample(self, key: Key, radius: float, count: int, is_inner: bool, group: MatrixGroup) -> PixelSample:
        return PixelSample.of(self.raster(key, radius, is_inner), group, count)

    def _interior(self, key: Key, side: int, is_outline_only: bool) -> Interior:
        return Interior.of(self.patch(key, side), is_outline_only)

    def _texture(self, key: Key, side: int) -> Texture:
        return Texture(self.patch(key, side), _AFFINE if self.allowed.whiten else _SIMILARITY)
