"""The examples, as the scene search needs them."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from invrec.geometry.matrices import Array, project
from invrec.search.examples import Examples
from invrec.search.scene.appearance import Look, look_of_face
from invrec.search.scene.edges import Edges
from invrec.search.scene.faces import Face
from invrec.search.scene.look_alikes import upright_frame
from invrec.search.view import hull_of

_FACES_KEPT, _LOOKS_KEPT = 48, 1024  # a face takes up to 3 MB, and a look 130 kB


class Gallery:
    edges: Edges

    def __init__(self, examples: Examples, whiten: bool) -> None:
        self.examples, self._whiten = examples, whiten
        self.units: list[Array] = []
        """To each example's own pixels, from its unit coordinates."""
        self.hulls: list[Array] = []
        self.uprights, self.is_plain = np.empty((0, 3, 3)), np.empty(0, bool)
        self.face = lru_cache(_FACES_KEPT)(self._face)
        self.look = lru_cache(_LOOKS_KEPT)(self._look)

    def new_faces(self) -> Iterator[tuple[int, Face]]:
        """Take in the examples that are new, and show each on the way."""
        edges, uprights, plain = [self.edges] if self.units else [], [], []
        for number in range(len(self.units), len(self.examples)):
            face = self.face(number)
            edges.append(Edges.of(face))
            uprights.append(upright_frame(face, self._whiten))
            plain.append(face.is_plain)
            self.units.append(face.cutout.to_image @ face.unit)
            self.hulls.append(project(np.linalg.inv(face.unit), hull_of(face.cutout.cover)))
            yield number, face
        if plain:
            self.edges = Edges.joined(edges)
            self.uprights, self.is_plain = np.concatenate([self.uprights, uprights]), np.r_[self.is_plain, plain]

    def _face(self, example: int) -> Face:
        return Face(self.examples.cutout(example, with_colour=True))

    def _look(self, example: int, side: int) -> Look:
        return look_of_face(self.face(example), side)
