"""What every stage of the search works on."""

from dataclasses import dataclass

import numpy as np

from invrec.geometry.matrices import Array, local_linear, scale_of
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.pyramid import Pyramid

SMALLEST_RADIUS = 5.5
"""In pixels: a smaller object has no shape."""

_LARGEST_SHARE = 2.0  # of the image's longer side, for an object's radius
_MOST_PERSPECTIVE = 0.6  # change of depth from the centre to the rim


@dataclass(frozen=True)
class Scene:
    """An image, and what is sought in it."""

    image: Array
    pyramid: Pyramid
    gallery: Gallery
    occlusion: bool

    @classmethod
    def of(cls, image: Array, gallery: Gallery, occlusion: bool) -> "Scene":
        return cls(image, Pyramid.of(image), gallery, occlusion)

    @property
    def pixels(self) -> int:
        return self.pyramid.width * self.pyramid.height

    def allows(self, candidates: Candidates, slack: float) -> Array:
        """Which poses the options and the image's size allow. ``slack`` is as for `ViewsAllowed.admits`."""
        poses, gallery = candidates.pose, self.gallery
        linear = local_linear(poses, np.zeros(2))
        radius, longest = scale_of(linear), max(self.pyramid.width, self.pyramid.height)
        in_front = np.hypot(poses[:, 2, 0], poses[:, 2, 1]) < _MOST_PERSPECTIVE
        fits = (radius > SMALLEST_RADIUS) & (radius < _LARGEST_SHARE * longest)
        return fits & in_front & gallery.allowed.admits(linear, slack, radius / gallery.radii[candidates.template])
