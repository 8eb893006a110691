"""The examples, as the scene search needs them."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial

import numpy as np

from invrec.geometry.groups import Affine, Similarity
from invrec.geometry.matrices import Array, project, scale_of
from invrec.search.examples import Examples
from invrec.search.scene import look_alikes
from invrec.search.scene.appearance import Look, look_of_face
from invrec.search.scene.edges import Edges
from invrec.search.scene.faces import Face
from invrec.search.scene.prints import Print
from invrec.search.scene.proposals import Proposer
from invrec.search.tables import Table, Tables
from invrec.search.view import View, hull_of
from invrec.search.views_allowed import ViewsAllowed

_FACES_KEPT, _LOOKS_KEPT, _PRINTS_KEPT = 48, 1024, 192  # a face takes up to 3 MB, a look 130 kB, and a print 600 kB
_AFFINE, _SIMILARITY = Affine(), Similarity()


class Gallery:
    def __init__(
        self, examples: Examples, allowed: ViewsAllowed, tables: Tables, proposers: Sequence[type[Proposer]]
    ) -> None:
        """``tables`` are brought up to date with the examples, for the ``proposers`` too."""
        self.examples, self._allowed, self._tables = examples, allowed, tables
        self.face = lru_cache(_FACES_KEPT)(self._face)
        self.look = lru_cache(_LOOKS_KEPT)(self._look)
        self.print = lru_cache(_PRINTS_KEPT)(self._print)
        self.symmetry = lru_cache(None)(self._symmetry)
        tables.extend(len(examples), partial(self._describe, proposers))
        own = tables.by_name["examples"]
        self.units: Array = own["unit"]
        """To each example's own pixels, from its unit coordinates."""
        self.radii, self.uprights = scale_of(self.units), own["upright"]
        self.is_plain, self.is_marked, self.inner_points = own["is_plain"], own["is_marked"], own["inner_points"]
        self.hulls = np.split(tables.by_name["hulls"]["corner"], tables.starts("hulls")[1:-1])
        spans = own["spans"] + tables.starts("edges")[:-1, None, None]
        self.edges = Edges(tables.by_name["edges"]["points"], spans, own["radii"])

    @cached_property
    def look_alikes(self) -> look_alikes.LookAlikeIndex:
        return look_alikes.LookAlikeIndex(self._tables.by_name["look_alikes"], self.uprights, self.radii, self._allowed)

    def _describe(self, proposers: Sequence[type[Proposer]], example: int) -> dict[str, Table]:
        face = self.face(example)
        edges, from_pixels = Edges.of(face), np.linalg.inv(face.unit)
        upright = from_pixels @ look_alikes.outline_frame(face.cover, self._allowed.whiten)
        own = {
            "unit": face.cutout.to_image @ face.unit,
            "upright": upright,
            "is_plain": face.is_plain,
            "is_marked": face.is_marked,
            "inner_points": project(from_pixels, face.cutout.inner_points()).astype(np.float16),
            "spans": edges.spans[0],
            "radii": edges.radii[0],
        }
        tables = {
            "examples": {name: np.asarray(value)[None] for name, value in own.items()},
            "hulls": {"corner": project(from_pixels, hull_of(face.cutout.cover))},
            "edges": {"points": edges.points},
        }
        if face.is_marked:
            tables["look_alikes"] = look_alikes.describe(self.look(example, look_alikes.SOURCE_SIDE), upright)
        return tables | {kind.name: table for kind in proposers if (table := kind.describe(face, self._allowed))}

    def _face(self, example: int) -> Face:
        return Face(self.examples.cutout(example, with_colour=True))

    def _look(self, example: int, side: int) -> Look:
        return look_of_face(self.face(example), side)

    def _print(self, example: int, side: int) -> Print:
        return Print(self.look(example, side), _AFFINE if self._allowed.whiten else _SIMILARITY)

    def _symmetry(self, example: int) -> int:
        return View(self.examples.cutout(example), self._allowed.whiten).symmetry
