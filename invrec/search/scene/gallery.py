"""The examples, as the scene search needs them."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np

from invrec.geometry.groups import Affine, Similarity
from invrec.geometry.matrices import Array, project, scale_of
from invrec.search.examples import Examples
from invrec.search.scene import look_alikes
from invrec.search.scene.edges import Edges
from invrec.search.scene.patches import Patch, template_patch
from invrec.search.scene.template import Template
from invrec.search.scene.texture import Texture
from invrec.search.tables import Table, Tables
from invrec.search.view import View, hull_of
from invrec.search.views_allowed import ViewsAllowed

Describers = dict[str, Callable[[Template, ViewsAllowed], Table | None]]
"""For each proposer's table, what gives one template's rows."""

_TEMPLATES_KEPT, _PATCHES_KEPT, _TEXTURES_KEPT = 48, 1024, 192  # each takes up to 3 MB, 130 kB and 600 kB
_AFFINE, _SIMILARITY = Affine(), Similarity()


class Gallery:
    def __init__(self, examples: Examples, allowed: ViewsAllowed, tables: Tables, describers: Describers) -> None:
        """``tables`` are brought up to date with the examples."""
        self.examples, self.allowed, self._tables = examples, allowed, tables
        self.template = lru_cache(_TEMPLATES_KEPT)(self._template)
        self.patch = lru_cache(_PATCHES_KEPT)(self._patch)
        self.texture = lru_cache(_TEXTURES_KEPT)(self._texture)
        self.symmetry = lru_cache(None)(self._symmetry)
        tables.extend(len(examples), partial(self._describe, describers))
        own = tables.by_name["examples"]
        self.units: Array = own["unit"]
        """To each example's own pixels, from its unit coordinates."""
        self.radii, self.uprights = scale_of(self.units), own["upright"]
        self.is_plain, self.is_textured, self.inner_points = own["is_plain"], own["is_marked"], own["inner_points"]
        self.hulls = np.split(tables.by_name["hulls"]["corner"], tables.starts("hulls")[1:-1])
        spans = own["spans"] + tables.starts("edges")[:-1, None, None]
        self.edges = Edges(tables.by_name["edges"]["points"], spans, own["radii"])

    @cached_property
    def look_alikes(self) -> look_alikes.LookAlikeIndex:
        return look_alikes.LookAlikeIndex(self._tables.by_name["look_alikes"], self.uprights, self.radii, self.allowed)

    def _describe(self, describers: Describers, number: int) -> dict[str, Table]:
        template = self.template(number)
        edges, from_pixels = Edges.of(template), np.linalg.inv(template.unit)
        upright = from_pixels @ look_alikes.outline_frame(template.cover, self.allowed.whiten)
        own = {
            "unit": template.cutout.to_image @ template.unit,
            "upright": upright,
            "is_plain": template.is_plain,
            "is_marked": template.is_textured,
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
        return Template(self.examples.cutout(number, with_colour=True))

    def _patch(self, number: int, side: int) -> Patch:
        return template_patch(self.template(number), side)

    def _texture(self, number: int, side: int) -> Texture:
        return Texture(self.patch(number, side), _AFFINE if self.allowed.whiten else _SIMILARITY)

    def _symmetry(self, number: int) -> int:
        return View(self.examples.cutout(number), self.allowed.whiten).symmetry
