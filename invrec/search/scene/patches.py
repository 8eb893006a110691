"""Comparing the whole inside of an object with its example's, so that what should not be there counts too."""

from functools import cache
from typing import Any, NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, linear_at_origin, project, scale_of, window, zoom
from invrec.geometry.sampling import blur, derivatives, resample, warp
from invrec.search.scene.channels import SMOOTHING
from invrec.search.scene.pyramid import Pyramid
from invrec.search.scene.template import Template


class Settings(NamedTuple):
    # A patch has at most this many pixels a side for each pixel of radius, so the image is hardly enlarged.
    pixels_a_radius: float = 2.3
    surroundings: float = 0.12  # The typical gradient is taken over this share of the side.
    pooling: float = 0.018  # A blur of this share of the side makes one line of the two flanks of a ridge.
    least_pooling: float = 0.6  # That blur is at least this many pixels, for small patches.
    # A lamp favours one direction of edges. That bias is measured over this share of the side, and taken out.
    lamp_reach: float = 0.15
    negative_cost: float = 0.15  # A texture with light and dark exchanged loses this much correlation.
    # A rim of this share of the side is discounted. It is alike in all look-alikes, and holds shadow and thickness.
    rim: float = 0.12
    solid: tuple[float, float] = (0.85, 0.97)  # A pixel comes to count as the object's between these opacities.
    hardly_ignored: float = 0.1  # A pixel counts if the ignore mask covers less than this share of it.
    coarse: int = 16  # A local mean is worked out on this many pixels a side.
    most_sampled: int = 400  # At most this many pixels are sampled from a plain inside, and as many from its gaps.


SETTINGS = Settings()

N_SIGNED = 6
"""So many of `Patch.features` change their sign with the polarity. The others have their angles doubled."""
SIGNED_SHARE = 0.2
"""Their weight in a texture's score. Print keeps its polarity, but a relief changes it with the side of the lamp."""

_SIDES = np.array([16, 24, 32, 44, 64, 90])  # Patches come in only these sides, so that they can be cached.
SOFTNESS = 0.6  # Edges below this share of the typical local gradient count for less.
DARKEST = 0.05  # A squared gradient below this, in grey levels a pixel, is only rounding.
_EDGE_WIDTH = np.ones((5, 5), np.uint8)  # A patch blurs an edge over this window.
_ONES = np.ones((1, 3), np.float32)


class Patch(NamedTuple):
    """An object in its unit square."""

    channels: Array
    """The channels have the shape (side, side, 3)."""
    weights: Array
    """How far each pixel is surely on the object, and in the image."""

    def edges(self, weights: Array) -> Array:
        """Colour gradients, (side, side, 6), softened towards unit length so that light and gloss matter little."""
        return cv2.merge(self._softened(weights))

    def features(self, weights: Array) -> Array:
        """The `edges`, and then their directions with doubled angles, which have no polarity: (side, side, 8)."""
        across, down = self._softened(weights)
        doubled = cv2.merge([_summed(across * across - down * down), 2 * _summed(across * down)])
        doubled = blur(doubled, max(SETTINGS.least_pooling, SETTINGS.pooling * len(weights)))
        local = [_local_mean(plane, weights, SETTINGS.lamp_reach) for plane in cv2.split(doubled)]
        return cv2.merge([across, down, doubled - cv2.merge(local)])

    def _softened(self, weights: Array) -> tuple[Array, Array]:
        across, down = derivatives(self.channels)
        energy = _summed(across * across + down * down)
        usual = _local_mean(energy, weights, SETTINGS.surroundings) + np.vdot(energy, weights) / (weights.sum() + 1e-3)
        gain = cv2.merge([(1 / np.sqrt(energy + SOFTNESS**2 * usual + DARKEST)).astype(np.float32)] * 3)
        return across * gain, down * gain

    def inner_weights(self) -> Array:
        depth = cv2.distanceTransform(np.pad(self.weights > 0.5, 1).view(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
        return self.weights * np.minimum(depth / np.float32(SETTINGS.rim * len(depth)), 1) ** 2

    def gaps(self) -> Array:
        """The holes and bays, clear of their edges."""
        solid = (self.weights > 0.5).view(np.uint8)
        if not solid.any():
            return solid.view(bool)
        hull = cv2.fillConvexPoly(np.zeros_like(solid), cv2.convexHull(cv2.findNonZero(solid)), 1)
        return hull > cv2.dilate(solid, _EDGE_WIDTH)

    def moved(self, matrix: Array, side: int) -> "Patch":
        """Resample the patch in the square that ``matrix`` takes to this one's unit square."""
        frame = np.linalg.solve(window(len(self.channels), 1.0), matrix @ window(side, 1.0))
        return Patch(
            resample(self.channels, frame, (side, side), cv2.BORDER_REPLICATE),
            resample(self.weights, frame, (side, side)),
        )


class Interior(NamedTuple):
    """A template's `Patch` as flat planes, for the kernel that compares it with an image at many poses."""

    is_outline_only: bool
    pixels: Array
    """The numbers of some solid pixels, and after those of some in its gaps."""
    n_solid: int
    edges: Array
    energy: Array
    weights: Array
    smoothing: Array
    """The matrix that gives a local mean along one axis."""
    weights_around: Array

    @classmethod
    def of(cls, patch: Patch, is_outline_only: bool) -> "Interior":
        side = len(patch.weights)
        solid, gaps = (np.flatnonzero(mask) for mask in (patch.weights > 0.5, patch.gaps()))
        solid, gaps = (each[:: len(each) // SETTINGS.most_sampled + 1] for each in (solid, gaps))
        edges = np.ascontiguousarray(patch.edges(patch.weights).reshape(-1, 6).T)
        weights = np.pad(patch.weights[1:-1, 1:-1], 1)
        smoothing = np.exp(-0.5 * ((np.arange(side) - np.arange(side)[:, None]) / (SETTINGS.surroundings * side)) ** 2)
        smoothing = (smoothing / smoothing[side // 2].sum()).astype(np.float32)
        around = smoothing @ weights @ smoothing + np.float32(1e-3)
        return cls(
            is_outline_only,
            np.r_[solid, gaps],
            len(solid),
            edges,
            (edges**2).sum(0),
            weights.ravel(),
            smoothing,
            around.ravel(),
        )


def _summed(channels: Array) -> Array:
    return cv2.transform(channels, _ONES)


def _local_mean(plane: Array, weights: Array, reach: float) -> Array:
    """A weighted Gaussian mean over ``reach`` of the side. It is so smooth that it is worked out on a few pixels."""
    to_small, to_large = _mean_matrices(len(plane), reach)
    small = (to_small @ (plane * weights) @ to_small.T) / (to_small @ weights @ to_small.T + np.float32(1e-3))
    return to_large @ small @ to_large.T


@cache
def _mean_matrices(side: int, reach: float) -> tuple[Array, Array]:
    """Return the matrix that reduces and blurs along one axis, and the one that enlarges again."""
    coarse, identity = SETTINGS.coarse, np.eye(side, dtype=np.float32)
    small = cv2.resize(identity, (side, coarse), interpolation=cv2.INTER_AREA)
    width = 2 * int(np.ceil(2.5 * reach * coarse)) + 1
    blurred = cv2.GaussianBlur(small, (1, width), 0, sigmaY=reach * coarse, borderType=cv2.BORDER_CONSTANT)
    return blurred, cv2.resize(np.eye(coarse, dtype=np.float32), (coarse, side))


def side_for(radii: Any) -> Any:
    """The finest side that an object of this many pixels can fill."""
    return _SIDES[np.maximum(np.searchsorted(_SIDES, SETTINGS.pixels_a_radius * radii) - 1, 0)]


def template_patch(template: Template, side: int) -> Patch:
    channels = blur(template.square(side, 1.0), SMOOTHING, repeat_border=True)
    opacity = channels[..., 3] / template.channels[..., 3].max()
    weights = np.interp(opacity, SETTINGS.solid, (0, 1)).astype(np.float32)
    if template.cutout.ignored is not None:
        weights *= warp(template.ignored, template.unit @ window(side, 1.0), (side, side)) < SETTINGS.hardly_ignored
    return Patch(np.ascontiguousarray(channels[..., :3]), weights)


def octave_for(pyramid: Pyramid, radii: Any, sides: Any) -> tuple[Any, Any]:
    """The octave from which patches are read, and the blur that then makes them as smooth as a template's."""
    octaves = np.clip(np.floor(np.log2(SETTINGS.pixels_a_radius * radii / sides)), 0, pyramid.n_octaves - 1).astype(int)
    steps = 2 * radii / sides / 2**octaves
    return octaves, SMOOTHING * np.sqrt(np.maximum(1 - steps**-2, 0.1))


def image_patch(pyramid: Pyramid, pose: Array, side: int) -> Patch:
    radius = scale_of(linear_at_origin(pose))
    octave, further = octave_for(pyramid, radius, side)
    plane, frame = pyramid.near(octave, pose[None, :2, 2], 1.5 * radius[None]), pose @ window(side, 1.0)
    read = blur(
        resample(plane, zoom(0.5**octave) @ frame, (side, side), cv2.BORDER_REPLICATE), further, repeat_border=True
    )
    channels = (
        cv2.merge([read, *[np.zeros_like(read)] * 2]) if read.ndim == 2 else cv2.cvtColor(read, cv2.COLOR_RGBA2RGB)
    )
    coarse = max(octave, pyramid.finest)
    within = (resample(pyramid.local_contrast(coarse), zoom(0.5**coarse) @ frame, (side, side)) > 0).astype(np.float32)
    for polygon in pyramid.hidden:
        corners = project(np.linalg.inv(frame), polygon).clip(-1e4, 1e4)
        cv2.fillPoly(within, [np.rint(corners).astype(np.int32)], 0)
    return Patch(channels, within)


def combined(signed: Any, doubled: Any) -> Any:
    """The texture score, from the correlations of the two parts of `Patch.features`."""
    return SIGNED_SHARE * np.maximum(signed, -signed - SETTINGS.negative_cost) + (1 - SIGNED_SHARE) * doubled
