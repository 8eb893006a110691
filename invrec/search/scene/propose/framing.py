"""Poses from the image's own frame: a crop holds its object upright, in the middle, with a little margin."""

from typing import ClassVar

import numpy as np

from invrec.geometry.matrices import zoom
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.propose.base import Area, Proposer
from invrec.search.scene.template import Template
from invrec.search.tables import Columns, Table
from invrec.search.view import hull_of
from invrec.search.views_allowed import ViewsAllowed

_FILLS = np.array([0.66, 0.74, 0.82, 0.9, 1.0])  # The object is tried at these shares of the image's sides.
# A crop may be off centre by these shares of its sides.
_SHIFTS = 0.04 * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
_MOST_STRETCH = 1.3  # The aspect ratios of the image and of the example may differ by this factor.


class FramingProposer(Proposer):
    name = "framing"
    columns: ClassVar[Columns] = {"middle": ("f8", 2), "sides": ("f8", 2)}

    @staticmethod
    def describe(template: Template, allowed: ViewsAllowed) -> Table | None:
        corners = (hull_of(template.cutout.cover) - template.unit[:2, 2]) / template.radius
        return {"middle": (corners.min(0) + corners.max(0))[None] / 2, "sides": np.ptp(corners, axis=0)[None]}

    def propose(self, area: Area) -> Candidates:
        size = np.array([area.pyramid.width, area.pyramid.height])
        scales = size / self.table["sides"]
        rows = np.flatnonzero(scales.max(1) < _MOST_STRETCH * scales.min(1))
        scales = np.sqrt(scales[rows].prod(1))[:, None, None] * _FILLS[:, None] * np.ones(len(_SHIFTS))
        offsets = (size - 1) / 2 + _SHIFTS * size - scales[..., None] * self.table["middle"][rows, None, None]
        examples = self.table["example"][rows].repeat(len(_FILLS) * len(_SHIFTS))
        return Candidates.of(examples, zoom(scales, offsets).reshape(-1, 3, 3))
