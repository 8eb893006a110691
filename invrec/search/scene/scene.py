"""What every stage of the search works on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from invrec.foreground.palette import white_of
from invrec.geometry.matrices import Array, linear_at_origin, rotation_matrix, rotation_of, scale_of, zoom
from invrec.search.base import Conditions
from invrec.search.result import CONVINCING
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.pyramid import Pyramid


class Settings(NamedTuple):
    largest_share: float = 2.0  # An object's radius is at most this many times the image's longer side.
    rotation_slack: float = 1.0  # A fit may pass max_rotation by this many degrees.
    # Pixels at the rim, by which a fit may pass the limits on rotation and scale and be brought back:
    within_noise: float = 0.7
    most_perspective: float = 0.6  # The depth may change by this much from the object's centre to its rim.


SETTINGS = Settings()

SMALLEST_RADIUS = 5.5
"""An object with a smaller radius in pixels has no shape."""


@dataclass(frozen=True)
class Scene:
    """An image, and what is sought in it."""

    image: Array
    pyramid: Pyramid
    gallery: Gallery
    conditions: Conditions
    is_swept: bool = False
    """Whether every template is tried at every place and pose, so that no look-alike can have been passed over."""

    @classmethod
    def of(cls, image: Array, gallery: Gallery, conditions: Conditions, finest_octave: int = 0) -> "Scene":
        return cls(image, Pyramid.of(image, finest_octave), gallery, conditions)

    @property
    def occlusion(self) -> bool:
        return self.conditions.occlusion

    @property
    def size(self) -> tuple[int, int]:
        return self.pyramid.width, self.pyramid.height

    @property
    def pixels(self) -> int:
        return self.pyramid.width * self.pyramid.height

    @cached_property
    def white(self) -> float:
        return white_of(self.image)

    def is_settled(self, candidate: Candidate) -> bool:
        """Whether it is a convincing whole shape of a bent or natural object, which no rigid fit may displace."""
        whole_shape = candidate.matched_on_plain_background
        return not self.conditions.rigid and whole_shape is not None and whole_shape.score >= CONVINCING

    def allows(self, candidates: Candidates, slack: float) -> Array:
        """Which poses the options and the image's size allow. ``slack`` is as for `ViewsAllowed.admits`."""
        poses, gallery = candidates.pose, self.gallery
        linear = linear_at_origin(poses)
        radius, longest = scale_of(linear), max(self.pyramid.width, self.pyramid.height)
        in_front = np.hypot(poses[:, 2, 0], poses[:, 2, 1]) < SETTINGS.most_perspective
        fits = (radius > SMALLEST_RADIUS) & (radius < SETTINGS.largest_share * longest)
        return fits & in_front & gallery.allowed.admits(linear, slack, radius / gallery.radii[candidates.template])

    def within_limits(self, fits: Candidates) -> Candidates:
        """Keep the fits that are allowed. Noise can take a small object past a narrow limit, so it is brought back."""
        allowed, radii = self.gallery.allowed, fits.radius()
        if allowed.scale_range or allowed.max_rotation < 180:
            low, high = allowed.scale_range or (0, np.inf)
            linear, scales = linear_at_origin(fits.pose), radii / self.gallery.radii[fits.template]
            factors, rotations = (
                scales.clip(low * (1 + 1e-9), high * (1 - 1e-9)) / (scales + 1e-300),
                rotation_of(linear),
            )
            back = np.radians(rotations.clip(-allowed.max_rotation, allowed.max_rotation) - rotations)
            is_near = radii * np.maximum(np.abs(factors - 1), np.abs(back)) < SETTINGS.within_noise
            moved = fits.pose @ zoom(factors) @ rotation_matrix(back * np.sign(np.linalg.det(linear)))
            fits = replace(fits, pose=np.where(is_near[:, None, None], moved, fits.pose))
        return fits[self.allows(fits, SETTINGS.rotation_slack)]
