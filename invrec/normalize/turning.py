"""The last stage of the closed-form normalizers: the turn, the mirror, and the fixed map M."""

from collections.abc import Callable
from typing import Any

import numpy as np

from invrec.base.estimators import Stack
from invrec.base.samples import Samples
from invrec.errors import check_choice, check_flags, check_number
from invrec.geometry import orientation
from invrec.geometry.matrices import Array, flip_where, rotation_matrix, window
from invrec.geometry.moments import Moments
from invrec.geometry.sampling import ring_radii, shrink, warp_each
from invrec.normalize.frame import Columns
from invrec.normalize.planar import PlanarNormalizer

ROTATION_RULES = ("profile", "harmonic", "ring", None)
RINGS, ANGLES, ORDERS = 40, 192, 25  # about a sample a pixel of the canvas; harmonics for up to 24 teeth
_SIDE, _EXTENT = 64, 3.6  # pixels a side of the canvas, and standard deviations to its edge; a disc reaches 2


def check_rotation_options(owner: Any) -> None:
    check_choice("rotation", owner.rotation, ROTATION_RULES)
    check_flags(owner, "mirror")
    check_number("ring_radius", owner.ring_radius, 0.1, 3.5)
    if not callable(owner.radial_weight):
        check_number("radial_weight, unless it is a function of the radius,", owner.radial_weight, 0, 10)


def at_each(function: Callable[[Any], Any], values: Array) -> Array:
    """A user's function on an array, even if it was written for one number, with `math` or an ``if``."""
    try:
        return np.broadcast_to(np.asarray(function(values), float), values.shape)
    except (TypeError, ValueError):
        return np.vectorize(function, otypes=[float])(values)


def orient(owner: Any, rings: Array, radii: Array, area: Array) -> tuple[Array, Columns]:
    """Apply ``owner``'s rules to images sampled on rings. Returns the matrices to put after their frames."""
    harmonics = orientation.harmonics_of(rings, ORDERS)
    columns: Columns = {}
    angle = np.zeros(len(rings))
    if owner.rotation is not None:
        if owner.rotation == "profile":
            found = orientation.by_profile(harmonics, radii, area, owner.mirror)
        elif owner.rotation == "ring":
            found = orientation.by_ring(harmonics, radii, area, owner.ring_radius)
        else:
            rule = owner.radial_weight
            weight = at_each(rule, radii) if callable(rule) else radii**rule
            found = orientation.by_harmonic(harmonics, area, weight)
        angle = (found.angle + np.pi) % (2 * np.pi) - np.pi
        columns = {"angle": np.degrees(angle), "symmetry": found.symmetry, "decisiveness": found.decisiveness}
    if not owner.mirror:
        return rotation_matrix(angle), columns
    # An upright image mirrors left and right; a turned one, about the direction that was just found.
    axis = angle if owner.rotation is not None else angle + np.pi / 2
    columns["mirrored"] = orientation.is_left_handed(harmonics, radii, area, axis)
    return rotation_matrix(axis + np.pi / 2) @ flip_where(columns["mirrored"]) @ rotation_matrix(
        angle - axis - np.pi / 2
    ), columns


class TurningNormalizer(PlanarNormalizer):
    """A subclass removes all but the turn in `_partial`, which leaves a subgroup (Section 2E)."""

    rotation: str | None
    mirror: bool

    def _check_options(self) -> None:
        super()._check_options()
        check_rotation_options(self)

    def _partial(self, images: Stack, moments: Moments) -> tuple[Array, Columns]:
        raise NotImplementedError

    def _probe(self, frames: Array, moments: Moments) -> Array:
        """The frames in which to look for the turn: these, unless they leave the size free."""
        return frames

    def _canonical(self, images: Stack, moments: Moments) -> Columns:
        frames, columns = self._partial(images, moments)
        if self.rotation is not None or self.mirror:
            # The far tips that decide the turn are a few pixels wide, so sample them finely and average.
            fine = warp_each(images, self._probe(frames, moments) @ window(2 * _SIDE, _EXTENT), 2 * _SIDE)
            canvases = np.array([shrink(canvas, _SIDE)[0] for canvas in fine])
            radii = ring_radii(RINGS, _EXTENT)
            turns, more = orient(self, orientation.rings_of(canvases, RINGS, ANGLES), radii, radii)
            frames, columns = frames @ turns, columns | more
        return columns | {"matrix": frames}

    def _solve(self, images: Stack, moments: Moments) -> Columns:
        columns = self._canonical(images, moments)
        return columns | {"matrix": columns["matrix"] @ self.fixed_map_}

    def _fit(self, samples: Samples) -> int:
        self.fixed_map_ = self._window()
        if self.reference is not None:
            images, moments = self._reference_image()
            frame = self._canonical(images, moments)["matrix"][0]
            self.fixed_map_ = np.linalg.solve(frame, self._centring(images[0].shape))
        return super()._fit(samples)
