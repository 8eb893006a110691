"""A candidate is a template with a pose. `Candidates` is a batch of them; `Candidate` is one, with its measurements."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array, local_linear, project, scale_of
from invrec.search.result import Verdict
from invrec.search.rows import Rows, best_of_each
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, OUTER, SPACING, X, Y

WHOLE_OBJECT = (0.0, 0.0, 1.0)
"""The anchor of a pose that is equally good all over the template."""

APPEARANCE = np.dtype([("edge_dilation", float), ("polarity", float), ("outline_contrast", float, 3)])
"""How one copy shows in the image, estimated along with its pose.

``edge_dilation`` is the pixels by which a pen, blur or over-exposure moves all edges outward. ``polarity`` is 1 where
the texture has the template's light and dark, and -1 where they are exchanged. ``outline_contrast`` is the mean unit
change of colour across the outline.
"""

_HASH = np.random.default_rng(0).integers(1, 2**40, 7)


@dataclass(frozen=True)
class Candidates(Rows):
    template: Array
    pose: Array
    """From the template's unit coordinates to the image's pixels."""
    anchor: Array
    """The centre and the radius of the piece of the template that gave the pose, in unit coordinates."""
    appearance: Array
    merit: Array
    """A quick estimate of the evidence, from the last stage that looked."""
    agreement: Array
    """The share of its edge points that agreed in the last step of refinement."""
    converged: Array

    @classmethod
    def of(
        cls, templates: Array | list[int], poses: Array, anchors: Array | None = None, merits: Array | None = None
    ) -> "Candidates":
        count = len(templates)
        return cls(
            np.asarray(templates, np.int64),
            np.ascontiguousarray(poses, float).reshape(count, 3, 3),
            np.tile(WHOLE_OBJECT, (count, 1)) if anchors is None else anchors,
            np.zeros(count, APPEARANCE),
            np.zeros(count) if merits is None else np.ascontiguousarray(merits),
            np.zeros(count),
            np.zeros(count, bool),
        )

    @classmethod
    def none(cls) -> "Candidates":
        return cls.of([], np.empty((0, 3, 3)))

    def radius(self) -> Array:
        return scale_of(local_linear(self.pose, np.zeros(2)))

    def places(self, reach: float = 1.0) -> Array:
        """A number that is the same for candidates of about one size, within about ``reach`` radii of each other."""
        octave = np.round(np.log2(scale_of(self.pose)))
        return np.c_[np.rint(self.pose[:, :2, 2] / (reach * 2 ** octave[:, None])), octave].astype(np.int64) @ _HASH[:3]

    def distinct(self, tolerance: float) -> "Candidates":
        """Best first, the best of each template's poses that agree within about ``tolerance`` of its radius."""
        cell = tolerance * 2 ** np.round(np.log2(scale_of(self.pose)))
        cells = np.rint(self.pose[:, :2].reshape(-1, 6) / cell[:, None]).astype(np.int64)
        return self[best_of_each(np.c_[cells, self.template] @ _HASH, -self.merit)]


class EdgeMatches(NamedTuple):
    """A template's edge points at one size, sought in one octave of the image."""

    points: Array
    """Rows of `Edges.points`."""
    places: Array
    """In the image's pixels."""
    own: Array
    """From 0 to 1, how each point agrees with the image."""
    support: Array
    """The same for the stretch of edge round it."""
    outside: Array
    """Whether it lies outside the image."""
    pixel: float
    """The octave's pixel, in those of the image."""

    @property
    def spacing(self) -> float:
        return float(self.points[0, SPACING]) * self.pixel


@dataclass(eq=False)
class Candidate:
    template: int
    pose: Array
    appearance: Array
    converged: bool
    radius: float
    hull: Array
    """Round the whole object, in the image."""
    edges: EdgeMatches
    agreement: float
    """The share of the edge points that agree."""
    supported: float
    """The share that lies in stretches which mostly agree."""
    correlation: float
    """Of the gradients, pixel by pixel."""
    gain: float
    """The factor on the evidence of the edges: from the tilt, and from what lies within the outline."""
    evidence: float
    """In nats. Once the candidate has won a place, it is the best that any look-alike has there."""
    matched_on_plain_background: Verdict | None = None
    """The whole-shape match that it came from, if it did."""
    texture_score: float = 0.0
    """Where the texture decided its class, how well that correlates."""
    distinctness: float = 1.0
    """How far it shows what tells its class from the nearest look-alike: 1 as its example does, and 0 not at all."""
    unlikeness: float = 0.0
    """Over 1, it is taken for an unknown object that resembles its example."""
    rivals: list[tuple[int, float]] = field(default_factory=list)
    """The other templates at its place, and the nats by which each is less likely."""

    @cached_property
    def outward(self) -> Array:
        """At each edge point, the way out of the object in the image; zero within it."""
        points = self.edges.points
        places, normals = points[:, [X, Y]], points[:, [NORMAL_X, NORMAL_Y]]
        steps = project(self.pose, places + 0.01 * normals) - project(self.pose, places)
        return steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-12) * points[:, [OUTER]]
