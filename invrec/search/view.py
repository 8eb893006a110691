"""An object in its canonical frame, at the resolutions that matching uses."""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array, affine, move, project, window, zoom
from invrec.geometry.moments import image_moments, isotropic_root, mass_points, symmetric_root
from invrec.geometry.orientation import symmetry_order
from invrec.geometry.registration import BLUR
from invrec.geometry.sampling import blur, derivatives, warp


class Settings(NamedTuple):
    # The texture has this weight beside the coverage, since light changes it and does not change the outline.
    texture_weight: float = 0.3
    sharp_side: int = 96  # An object is kept at this many pixels a side, from which its canvases are made.
    plane_blur: float = 0.55  # They are blurred by this many pixels against aliasing.
    rim_points: int = 96  # This many points of the outline are tested for a fold.
    beyond_rim: float = 1.03  # They are moved outward by this factor, since a fold begins there.


SETTINGS = Settings()

FINEST = 64  # The finest canvas has this many pixels a side, and places edges within hundredths of a pixel.
# A canvas holds at most this many standard deviations, so that a stray hair does not shrink the object to a dot.
WIDEST = 5.0
MARGIN = 1.2  # A canvas reaches this many times as far as its object.


def finer(side: int) -> int:
    return side * 3 // 2


def _rim(cover: Array, points: int = cv2.CHAIN_APPROX_SIMPLE) -> Array:
    solid = (cover > cover.max() // 4).view(np.uint8)
    return np.concatenate(cv2.findContours(solid, cv2.RETR_EXTERNAL, points)[0])[:, 0]


def _disc(offsets: Array, centre: Array) -> Array:
    return zoom(np.sqrt((offsets**2).sum(1).max()) + 0.5, centre)


def unit_frame(cover: Array) -> Array:
    """Return `View.unit` without working out the rest of a view."""
    centre = image_moments(cover[None]).centre[0]
    return _disc(_rim(cover) - centre, centre)


def hull_of(cover: Array) -> Array:
    """The corners of the object's convex hull, (n, 2), on the outer sides of its pixels."""
    solid = (cover > cover.max() // 2).view(np.uint8)
    inner = cv2.convexHull(np.concatenate(cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]))
    corners = inner + np.array([[-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]])
    return cv2.convexHull(corners.reshape(-1, 2).astype(np.float32))[:, 0].astype(float)


def solidity(cover: Array) -> float:
    """The share of its convex hull that an object fills."""
    return np.count_nonzero(cover > cover.max() // 2) / size_of(hull_of(cover)) ** 2


class View:
    """Canonical coordinates have the centre of mass at the origin, and unit variance."""

    def __init__(self, cutout: Cutout, whiten: bool) -> None:
        self.cutout = cutout
        _, (centre,), (covariance,) = image_moments(cutout.cover[None])
        self.frame = affine((symmetric_root if whiten else isotropic_root)(covariance), centre)
        """The frame goes from canonical coordinates to the cutout's pixels."""
        self._rim = _rim(cutout.cover) - centre
        from_pixels = np.linalg.inv(self.frame[:2, :2])
        radius = np.sqrt(((self._rim @ from_pixels.T) ** 2).sum(1).max()) + np.abs(from_pixels).max()
        self.extent = MARGIN * min(float(radius), WIDEST)
        to_cutout = self.frame @ window(SETTINGS.sharp_side, self.extent)
        self._sharp = [warp(layer, to_cutout, (SETTINGS.sharp_side, SETTINGS.sharp_side)) for layer in cutout.layers()]
        for texture in self._sharp[1:]:
            texture *= SETTINGS.texture_weight
        self.n_layers = len(self._sharp)
        self._canvases: dict[int, Array] = {}
        self._planes: dict[int, Array] = {}

    @cached_property
    def unit(self) -> Array:
        """The matrix to the cutout's pixels from coordinates in which the object has its own shape and radius 1."""
        return _disc(self._rim, self.frame[:2, 2])

    def body(self) -> Array:
        """Points all over the object and just beyond its outer outlines, (2, n), in `unit` coordinates."""
        rim = _rim(self.cutout.cover, cv2.CHAIN_APPROX_NONE) - self.frame[:2, 2]  # A straight side can fold too.
        sides, corners = (points[:: max(1, len(points) // SETTINGS.rim_points)].T for points in (rim, self._rim))
        return np.hstack([np.hstack([sides, corners]) * SETTINGS.beyond_rim / self.unit[0, 0], self.mass()[0]])

    def to_canvas(self, side: int) -> Array:
        """Return the matrix from `unit` coordinates to the pixels of a canvas."""
        return np.linalg.solve(self.frame @ window(side, self.extent), self.unit)

    def reduced(self, side: int, sigma: float) -> list[Array]:
        return [blur(cv2.resize(layer, (side, side), interpolation=cv2.INTER_AREA), sigma) for layer in self._sharp]

    def canvas(self, side: int) -> Array:
        """The layers as (layers, side, side), just as a registration would see this object's own `planes`."""
        if side not in self._canvases:
            sampled = [cv2.resize(layer, (side, side)) for layer in self.reduced(finer(side), SETTINGS.plane_blur)]
            self._canvases[side] = np.array([blur(layer, BLUR) for layer in sampled])
        return self._canvases[side]

    def planes(self, side: int) -> Array:
        """Sharper layers with their gradients and a zero rim, as (layers, finer(side), finer(side), 3)."""
        if side not in self._planes:
            planes = np.array(
                [cv2.merge([layer, *derivatives(layer)]) for layer in self.reduced(finer(side), SETTINGS.plane_blur)]
            )
            planes[:, [0, -1]] = planes[:, :, [0, -1]] = 0
            self._planes[side] = planes
        return self._planes[side]

    def weight(self, side: int) -> float:
        """The factor from summed squared differences to the mean squared shift of the edges, in canonical units."""
        canvas = self.canvas(side)
        across, down = (canvas[..., 1:] - canvas[..., :-1]).ravel(), (canvas[:, 1:] - canvas[:, :-1]).ravel()
        return (2 * self.extent / side) ** 2 / (float(across @ across + down @ down) + 1e-9)

    def mass(self, side: int = 24) -> tuple[Array, Array]:
        """The object as weighted points, (2, n) and (n,), in `unit` coordinates."""
        cover = cv2.resize(self._sharp[0], (side, side), interpolation=cv2.INTER_AREA)
        points, weights = mass_points(cover * (cover > 0.02 * cover.max()))
        return move(np.linalg.inv(self.to_canvas(side)), points), weights

    @cached_property
    def support(self) -> Array:
        """Points spread over the object, (n, 2), in the pixels of its image."""
        return project(self.cutout.to_image @ self.unit, self.mass()[0].T)

    @cached_property
    def hull(self) -> Array:
        """The object's convex hull, in the pixels of its image."""
        return project(self.cutout.to_image, hull_of(self.cutout.cover))

    @cached_property
    def symmetry(self) -> int:
        return symmetry_order(self.canvas(FINEST))
