"""The views that a model's options allow."""

from dataclasses import dataclass

import numpy as np

from invrec.geometry.groups import GROUPS, Group, MatrixGroup, Projective, Similarity
from invrec.geometry.matrices import Array, affine, determinant, linear_at_origin, rotation_of, stretches

MOST_FORESHORTENING = 4.0
"""A tilt of 75 degrees. Flatter than this, anything fits a line."""
ZOOMS = (0.8, 1.0, 1.25, 1.5, 2.0)
"""The usual scales of a screen, at which an upright copy of a crop is as likely as at its own."""
WRONG_SIZE = "no example fits it at a scale within scale_range"

_ONE_SCALE = 1.35  # The ratio of the ends of a range that allows for noise and height, but for no zoom.
_UPRIGHT = 10.0  # Degrees by which a scan may be askew. Loose parts lie at any rotation.
_SCALE_SLACK = 0.01  # The scale may be off by this share for each degree of slack in the rotation.


def nearest_zoom(scales: Array | float) -> Array:
    return np.take(ZOOMS, np.abs(np.log(np.divide.outer(scales, ZOOMS))).argmin(-1))


def off_zoom(scales: Array | float) -> Array:
    """How far each scale is from the nearest of the `ZOOMS`, as a logarithm."""
    return np.abs(np.log(scales / nearest_zoom(scales)))


@dataclass(frozen=True)
class ViewsAllowed:
    group: Group
    mirror: bool
    max_rotation: float
    scale_range: tuple[float, float] | None = None

    @property
    def rigid_group(self) -> MatrixGroup:
        """The group, without any bends."""
        group = self.group if isinstance(self.group, MatrixGroup) else GROUPS["affine"]
        assert isinstance(group, MatrixGroup)
        return group

    @property
    def whiten(self) -> bool:
        return not isinstance(self.group, Similarity)

    @property
    def is_one_scale(self) -> bool:
        """Whether ``scale_range`` is so narrow that the camera or the screen must be the examples' own."""
        return self.scale_range is not None and self.scale_range[1] <= _ONE_SCALE * self.scale_range[0]

    @property
    def is_one_view(self) -> bool:
        """Whether the objects stand upright too, as on a screen or a scanned page."""
        return self.is_one_scale and self.max_rotation <= _UPRIGHT

    def nearest(self, poses: Array) -> Array:
        """The poses of the `rigid_group` that agree with some homographies at the origin."""
        if isinstance(self.rigid_group, Projective):
            return poses
        linear = linear_at_origin(poses)
        if not self.whiten:
            left, sizes, right = np.linalg.svd(linear)
            linear = left @ right * sizes.mean(1)[:, None, None]
        return affine(linear, poses[:, :2, 2] / poses[:, 2, 2:])

    def admits(self, linear: Array, slack: float, scales: Array) -> Array:
        """Tell which poses are allowed, from their 2 x 2 parts and their ``scales``. ``slack`` is in degrees."""
        longer, shorter = stretches(linear)
        keep = (longer < MOST_FORESHORTENING * shorter) & (self.mirror | (determinant(linear) > 0))
        if self.max_rotation < 180:
            keep &= np.abs(rotation_of(linear)) <= self.max_rotation + slack
        return keep & self.admits_scale(scales, slack - 1)

    def admits_scale(self, scales: Array | float, slack: float = 0.0) -> Array:
        """Tell which scales are allowed. ``slack`` is in percent."""
        low, high = self.scale_range or (0, np.inf)
        factor = 1 + _SCALE_SLACK * max(slack, 0)
        return np.asarray((scales * factor >= low) & (scales / factor <= high))
