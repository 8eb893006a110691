"""A fitted pose, with the evidence for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, project
from invrec.search.result import Verdict
from invrec.search.scene import evidence
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, OUTER, SHARE, X, Y
from invrec.search.scene.probes import PLACE_X, PLACE_Y, SALIENCE


class Reading(NamedTuple):
    """One size of an example's edge points, sought in one octave."""

    points: Array
    places: Array
    """In the picture's pixels."""
    own: Array
    support: Array
    outside: Array
    pixel: float
    """The octave's, in those of the picture."""

    @classmethod
    def of(cls, points: Array, rows: Array, octave: int) -> "Reading":
        own, support = evidence.agreements(points, rows)
        return cls(points, rows[:, [PLACE_X, PLACE_Y]] * 2.0**octave, own, support, rows[:, SALIENCE] < 0, 2.0**octave)

    def tally(self, excused: Array | None = None) -> evidence.Tally:
        excused = np.zeros(len(self.points), bool) if excused is None else excused
        return evidence.tally(self.points, self.own, self.support, self.outside, excused)

    @property
    def spacing(self) -> float:
        return float(self.points[0, SHARE]) * self.pixel


@dataclass(eq=False)
class Finding:
    example: int
    pose: Array
    """From the example's unit coordinates to the picture's pixels."""
    habit: Array
    """As `probes.read` takes it."""
    radius: float
    hull: Array
    """Round the whole object, in the picture."""
    reading: Reading
    gain: float
    """On the evidence of the edges: from the view, and from what lies within the outline."""
    occlusion: bool
    converged: bool
    whole_shape: Verdict | None = None
    """Where it lies by itself on a plain background, and fits as a whole."""
    is_vouched_for: bool = False
    """Whether that fit is no chance, however simple the shape: it is convincing, or edges cannot judge it."""
    is_final: bool = False
    """Whether that fit is a convincing one of a bent or natural object, which no rigid fit may displace."""

    @cached_property
    def tally(self) -> evidence.Tally:
        return self.reading.tally()

    @cached_property
    def evidence(self) -> float:
        return self.evidence_without(None)

    def evidence_without(self, excused: Array | None) -> float:
        tally = self.tally if excused is None else self.reading.tally(excused)
        return evidence.evidence_of(tally, self.radius / self.reading.pixel, self.gain, self.occlusion)

    @cached_property
    def outward(self) -> Array:
        """At each point, the way out of the object in the picture; zero within it."""
        points = self.reading.points
        places, normals = points[:, [X, Y]], points[:, [NORMAL_X, NORMAL_Y]]
        steps = project(self.pose, places + 0.01 * normals) - project(self.pose, places)
        return steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-12) * points[:, [OUTER]]


class Rival(NamedTuple):
    example: int
    nats: float
    """By which it is less likely than the winner."""


class Answer(NamedTuple):
    """What lies at one place."""

    finding: Finding
    evidence: float
    """That something known lies there: the best of any look-alike's."""
    likeness: float
    """Of its print; 0 where that did not decide."""
    rivals: list[Rival]


def overlap(first: Array, second: Array) -> tuple[float, float]:
    """The area that two convex hulls share, over that of each."""
    if (first.min(0) >= second.max(0)).any() or (second.min(0) >= first.max(0)).any():
        return 0.0, 0.0
    hulls = [cv2.convexHull((hull - first[0]).astype(np.float32)) for hull in (first, second)]
    shared = cv2.intersectConvexConvex(*hulls)[0]
    return shared / (cv2.contourArea(hulls[0]) + 1e-6), shared / (cv2.contourArea(hulls[1]) + 1e-6)
