"""A candidate is a template with a pose. `Candidates` is a batch of them; `Candidate` is one, with its measurements."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.groups import Flexible
from invrec.geometry.matrices import Array, project
from invrec.search.base import Request
from invrec.search.calibration import Measured
from invrec.search.result import Verdict
from invrec.search.rows import Rows, best_of_each
from invrec.search.scene.edges import SPACING

WHOLE_OBJECT = (0.0, 0.0, 1.0)
"""The anchor of a pose that is equally good all over the template."""

APPEARANCE = np.dtype([("edge_dilation", float), ("polarity", float), ("outline_contrast", float, 3)])
"""How one copy shows in the image, estimated along with its pose.

``edge_dilation`` is the pixels by which a pen, blur or over-exposure moves all edges outward. ``polarity`` is 1 where
the texture has the template's light and dark, and -1 where they are exchanged. ``outline_contrast`` is the mean unit
change of colour across the outline.
"""

_HASH = np.random.default_rng(0).integers(1, 2**40, 7)
_SAME_POSE = 0.12  # Share of the radius, within which refinement would make one pose of two.
_PROBES = 0.7 * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])  # Points of a template at which two poses are compared.


@dataclass(frozen=True)
class Candidates(Rows):
    template: Array
    pose: Array
    """Each pose goes from the template's unit coordinates to the image's pixels."""
    anchor: Array
    """The centre and the radius of the piece of the template that gave the pose, in unit coordinates."""
    appearance: Array
    quick_score: Array
    """A quick estimate of the evidence, from the last stage that looked."""
    agreement: Array
    """The share of its edge points that agreed in the last step of refinement."""
    converged: Array

    @classmethod
    def of(
        cls, templates: Array | list[int], poses: Array, anchors: Array | None = None, quick_scores: Array | None = None
    ) -> "Candidates":
        count = len(templates)
        return cls(
            np.asarray(templates, np.int64),
            np.ascontiguousarray(poses, float).reshape(count, 3, 3),
            np.full((count, 3), WHOLE_OBJECT) if anchors is None else anchors,
            np.zeros(count, APPEARANCE),
            np.zeros(count) if quick_scores is None else np.ascontiguousarray(quick_scores),
            np.zeros(count),
            np.zeros(count, bool),
        )

    @classmethod
    def none(cls) -> "Candidates":
        return cls.of([], np.empty((0, 3, 3)))

    def radius(self) -> Array:
        return _radii(self.pose)

    def holds(self, template: int, pose: Array) -> bool:
        """Whether that template is among them at about that pose."""
        return any(are_near(own, pose) for own in self.pose[self.template == template])

    def wanted_by(self, request: Request) -> "Candidates":
        """Keep the candidates that may end up in the request's region, or claim the edges of one that does."""
        return self if request.region is None else self[request.reaches(self.pose[:, :2, 2], self.radius())]

    def places(self, reach: float = 1.0) -> Array:
        """A number that is the same for candidates of about one size, within about ``reach`` radii of each other."""
        return _cells(self.pose, reach, 2)

    def distinct(self, tolerance: float) -> "Candidates":
        """Keep the best of each template's poses that agree within about ``tolerance`` of its radius, best first."""
        return self[best_of_each(_cells(self.pose, tolerance, 0) + self.template, -self.quick_score)]


def are_near(first: Array, second: Array, tolerance: float = _SAME_POSE) -> bool:
    """Whether two poses of one template agree within ``tolerance``, a share of its radius."""
    own, other = project(first, _PROBES), project(second, _PROBES)
    radius = np.sqrt(np.hypot(*(own[0] - own[1])) * np.hypot(*(own[2] - own[3]))) / np.ptp(_PROBES)
    return bool(np.abs(own - other).max() < tolerance * radius)


@kernel
def _radii(poses: Array) -> Array:
    radii = np.empty(len(poses))
    for n in range(len(poses)):
        radii[n] = radius_at(poses[n], 0.0, 0.0)
    return radii


@inlined
def radius_at(pose: Array, x: float, y: float) -> float:
    """Pixels for a unit length, at a place on the object."""
    depth = pose[2, 0] * x + pose[2, 1] * y + pose[2, 2]
    volume = (
        pose[0, 0] * (pose[1, 1] * pose[2, 2] - pose[1, 2] * pose[2, 1])
        - pose[0, 1] * (pose[1, 0] * pose[2, 2] - pose[1, 2] * pose[2, 0])
        + pose[0, 2] * (pose[1, 0] * pose[2, 1] - pose[1, 1] * pose[2, 0])
    )
    return np.sqrt(abs(volume / depth**3))


@kernel
def _cells(poses: Array, side: float, first_column: int) -> Array:
    """A hash of each pose's size, and of its columns from the first on, rounded to about ``side`` radii."""
    keys = np.empty(len(poses), np.int64)
    for n in range(len(poses)):
        octave = np.rint(np.log2(abs(poses[n, 0, 0] * poses[n, 1, 1] - poses[n, 0, 1] * poses[n, 1, 0])) / 2)
        gain, keys[n] = np.exp2(-octave) / side, np.int64(octave) * _HASH[6]
        for row in range(2):
            for column in range(first_column, 3):
                keys[n] += np.int64(np.rint(poses[n, row, column] * gain)) * _HASH[3 * row + column]
    return keys


class EdgeMatches(NamedTuple):
    """A template's edge points at one size, sought in one octave of the image."""

    points: Array
    """These are rows of `Edges.points`."""
    places: Array
    """The places are in the image's pixels."""
    own: Array
    """This says how well each point agrees with the image, from 0 to 1."""
    support: Array
    """The same for the stretch of edge round it."""
    outside: Array
    """Whether it lies outside the image."""
    pixel: float
    """The octave's pixel, in those of the image."""

    @property
    def spacing(self) -> float:
        return float(self.points[0, SPACING]) * self.pixel if len(self.points) else 0.0

    def subset(self, rows: Array) -> "EdgeMatches":
        points, places, own, support, outside, pixel = self
        return EdgeMatches(points[rows], places[rows], own[rows], support[rows], outside[rows], pixel)


class Bend(NamedTuple):
    """How a scene's image is bent round one object. That object's pose goes to the image as if it were straight."""

    group: Flexible
    parameters: Array
    frame: Array
    """The frame goes to the image from the coordinates that the group acts on."""
    cost: float
    """The bend's penalty is in nats."""
    to_scene: Array
    scene: Any
    """The `Scene` of a straightened crop. ``to_scene`` is the shift from its pixels."""
    straight: "Candidate | None" = None
    """The object there."""

    def apply(self, points: Array) -> Array:
        """Carry points, (n, 2), from the straightened image into the real one."""
        inner = project(np.linalg.inv(self.frame), points)
        return project(self.frame, self.group.apply(self.parameters[None], inner.T[None])[0].T)


class Classified(NamedTuple):
    """A region of the scene, and what the learned classifier makes of it."""

    verdict: Verdict
    support: float
    """The share of its outline that runs along edges."""


@dataclass(eq=False)
class Candidate:
    template: int
    pose: Array
    appearance: Array
    converged: bool
    hull: Array
    """The convex hull surrounds the whole object, in the image's pixels."""
    edges: EdgeMatches
    radius: float
    agreement: float
    """The share of the edge points that agree."""
    supported: float
    """The share that lies in stretches which mostly agree."""
    correlation: float
    """This is the correlation of the gradients, pixel by pixel."""
    intensity_correlation: float
    """The correlation of the pixels themselves, whatever their polarity."""
    inside: float
    """This says, from 0 to 1, how even a plain part is within its outline, or how well a texture correlates there."""
    gain: float
    """The factor on the evidence of the edges: from the tilt, and from what lies within the outline."""
    evidence: float
    """The evidence is in nats. A candidate that has won a place gets the best that any look-alike has there."""
    is_inner: bool = False
    """Whether the correlations leave out the outline, behind which the background is uneven."""
    bend: Bend | None = None
    matched_on_plain_background: Verdict | None = None
    """The whole-shape match that it came from, if it did."""
    classified: Classified | None = None
    """The region that it came from, if it did."""
    texture_score: float = 0.0
    """Where the texture decided its class, how well that correlates."""
    distinctness: float = 1.0
    """How far it shows what tells its class from the nearest look-alike: 1 as its example does, and 0 not at all."""
    telling_correlation: float = 1.0
    """This is its correlation with the image in the places that tell its example from the nearest other."""
    corners_placed: float | None = None
    """A page that was registered by its detail has here the share of its corners that the pose places."""
    own_share: float = 1.0
    """This share of its evidence is left once the earlier winners have claimed their edges."""
    features: dict[str, float] = field(default_factory=dict)
    """These are the features of ``verify/features.py``, once it has been judged."""
    tests: tuple[str, ...] = ()
    """These are the tests of ``decide/weights.py`` that it was put to."""
    log_odds: float = 0.0
    """That it is its example, once it has been judged."""
    objection: str | None = None
    """Why it was rejected, if it was."""
    measured: Measured | None = None
    """It is set only under a calibration."""
    rivals: list[tuple[int, float]] = field(default_factory=list)
    """The other templates at its place, and the nats by which each is less likely."""

    def as_fit(self) -> Candidates:
        return Candidates.of([self.template], self.pose)
