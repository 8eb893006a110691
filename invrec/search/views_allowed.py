"""The views that a model's options allow."""

from dataclasses import dataclass

import numpy as np

from invrec.geometry.groups import GROUPS, MatrixGroup
from invrec.geometry.matrices import Array, determinant, stretches, turn_of

MOST_FORESHORTENING = 4.0
"""A tilt of 75 degrees. Flatter than this, anything fits a line."""


@dataclass(frozen=True)
class ViewsAllowed:
    group: str
    mirror: bool
    max_rotation: float

    @property
    def rigid_group(self) -> MatrixGroup:
        """The group, without any bends."""
        group = GROUPS["affine" if self.group == "flexible" else self.group]
        assert isinstance(group, MatrixGroup)
        return group

    @property
    def whiten(self) -> bool:
        return self.group != "similarity"

    def admits(self, linear: Array, slack: float) -> Array:
        """For the 2 x 2 parts of poses. ``slack`` is in degrees of turn."""
        longer, shorter = stretches(linear)
        keep = (longer < MOST_FORESHORTENING * shorter) & (self.mirror | (determinant(linear) > 0))
        return keep & (np.abs(turn_of(linear)) <= self.max_rotation + slack) if self.max_rotation < 180 else keep
