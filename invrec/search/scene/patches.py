"""Comparing the whole inside of an object with its example's, so that what should not be there counts too."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, local_linear, project, scale_of, window, zoom
from invrec.geometry.sampling import blur, resample, slopes
from invrec.search.scene.pyramid import SMOOTHING, Pyramid
from invrec.search.scene.template import Template

PARTS = slice(0, 6), slice(6, 8)
"""Of `Patch.features`: signed, and doubled."""

_SIDES = np.array([16, 24, 32, 44, 64, 90])
_PIXELS_A_RADIUS = 2.3  # a little over 2: the image is enlarged no more than it must be
_SOFTNESS = 0.6  # of the typical gradient round about: fainter edges count for less
_SURROUNDINGS = 0.12  # of the side
_DARKEST = 0.05  # squared grey levels a pixel, below which a gradient is only rounding
_POOLING, _LEAST_POOLING = 0.018, 0.6  # of the side, and pixels: the two flanks of a ridge become one line
_LAMP_REACH = 0.15  # of the side: a lamp favours one direction of edges, which is taken out over this reach
_SIGNED_SHARE = 0.2  # printing keeps its polarity, but relief changes it with the lamp's side
_NEGATIVE_COST = 0.15  # of a correlation, for a texture with light and dark exchanged
_RIM = 0.12  # of the side: the rim is alike in all that share an outline, and holds shadow and thickness
_EVEN = 8.0  # grey levels of spread that are half even
_SAME_COLOUR, _ROUNDING = 3.0, 0.5  # spreads, and grey levels, within which a pixel could be of that inside
_EDGE_WIDTH = np.ones((5, 5), np.uint8)  # over which a patch blurs an edge
_UNEVEN_LIGHT = np.array([0.6, 1, 1], np.float32)  # light changes brightness more than hue
_SOLID = (0.85, 0.97)  # opacities between which a pixel comes to count as the object's
_FEWEST_PIXELS, _COARSE = 5, 16
_ONES = np.ones(3, np.float32)


class Patch(NamedTuple):
    """An object in its unit square."""

    channels: Array
    """(side, side, 3)."""
    weights: Array
    """How far each pixel is surely on the object, and in the image."""

    def edges(self, weights: Array) -> Array:
        """Colour gradients, (side, side, 6), softened towards unit length so that light and gloss matter little."""
        gradient = np.concatenate(slopes(self.channels), 2)
        energy = np.einsum("yxc,yxc->yx", gradient, gradient)
        around = _local_mean(energy[..., None], weights, _SURROUNDINGS)[..., 0]
        overall = float(np.vdot(energy, weights) / (weights.sum() + 1e-3))
        return gradient / np.sqrt(energy + _SOFTNESS**2 * (around + overall) + np.float32(_DARKEST))[..., None]

    def features(self, weights: Array) -> Array:
        """`edges`, and after them their direction with its angle doubled, which has no polarity; (side, side, 8)."""
        edges = self.edges(weights)
        across, down = edges[..., :3], edges[..., 3:]
        doubled = np.dstack([(across * across - down * down) @ _ONES, (across * down) @ (2 * _ONES)])
        doubled = blur(doubled, max(_LEAST_POOLING, _POOLING * len(weights)))
        return np.dstack([edges, doubled - _local_mean(doubled, weights, _LAMP_REACH)])

    def inner_weights(self) -> Array:
        depth = cv2.distanceTransform(np.pad(self.weights > 0.5, 1).view(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
        return self.weights * np.minimum(depth / np.float32(_RIM * len(depth)), 1) ** 2

    def gaps(self) -> Array:
        """The holes and bays, clear of their edges."""
        solid = (self.weights > 0.5).view(np.uint8)
        hull = cv2.fillConvexPoly(np.zeros_like(solid), cv2.convexHull(cv2.findNonZero(solid)), 1)
        return hull > cv2.dilate(solid, _EDGE_WIDTH)

    def moved(self, matrix: Array, side: int) -> "Patch":
        """In the square that ``matrix`` takes to this one's unit square."""
        frame = np.linalg.solve(window(len(self.channels), 1.0), matrix @ window(side, 1.0))
        return Patch(
            resample(self.channels, frame, (side, side), cv2.BORDER_REPLICATE),
            resample(self.weights, frame, (side, side)),
        )


def _local_mean(planes: Array, weights: Array, reach: float) -> Array:
    """Of (side, side, n), over ``reach`` of the side. It is so smooth that a few pixels hold it."""
    weighted = np.dstack([planes * weights[..., None], weights])
    small = blur(cv2.resize(weighted, (_COARSE, _COARSE), interpolation=cv2.INTER_AREA), reach * _COARSE)
    return cv2.resize(small[..., :-1] / (small[..., -1:] + np.float32(1e-3)), weights.shape).reshape(planes.shape)


def side_for(radius: float) -> int:
    """The finest side that an object of this many pixels can fill."""
    return int(_SIDES[max(int(np.searchsorted(_SIDES, _PIXELS_A_RADIUS * radius)) - 1, 0)])


def template_patch(template: Template, side: int) -> Patch:
    channels = blur(template.square(side, 1.0), SMOOTHING, repeat_border=True)
    opacity = channels[..., 3] / template.channels[..., 3].max()
    return Patch(np.ascontiguousarray(channels[..., :3]), np.interp(opacity, _SOLID, (0, 1)).astype(np.float32))


def image_patch(pyramid: Pyramid, pose: Array, side: int) -> Patch:
    radius = float(scale_of(local_linear(pose, np.zeros(2))))
    octave = int(np.clip(np.floor(np.log2(_PIXELS_A_RADIUS * radius / side)), 0, pyramid.n_octaves - 1))
    frame = zoom(0.5**octave) @ pose @ window(side, 1.0)
    channels = resample(pyramid.channels(octave), frame, (side, side), cv2.BORDER_REPLICATE)[..., :3]
    within = (resample(pyramid.local_contrast(octave), frame, (side, side)) > 0).astype(np.float32)
    for polygon in pyramid.hidden:
        corners = project(np.linalg.inv(pose @ window(side, 1.0)), polygon).clip(-1e4, 1e4)
        cv2.fillPoly(within, [np.rint(corners).astype(np.int32)], 0)
    step = 2 * radius / side / 2**octave
    further = SMOOTHING * np.sqrt(max(1 - step**-2, 0.1))
    return Patch(blur(np.ascontiguousarray(channels), further, repeat_border=True), within)


def evenness(known: Patch, seen: Patch) -> float:
    """1 for an inside of one colour, falling to 0 for a patchy one, or one too thin to tell.

    It falls too where that colour runs on through the holes and bays, as on a bare sheet.
    """
    channels = seen.channels[known.weights * seen.weights > 0.5]
    if len(channels) < _FEWEST_PIXELS:
        return 0.0
    inside, gaps = (
        np.linalg.norm((each - np.median(channels, 0)) * _UNEVEN_LIGHT, axis=1)
        for each in (channels, seen.channels[known.gaps() & (seen.weights > 0.5)])
    )
    spread = np.median(inside)
    filled = np.count_nonzero(gaps < _SAME_COLOUR * spread + _ROUNDING) / max(len(gaps), _FEWEST_PIXELS)
    return float((1 - filled) / (1 + (spread / _EVEN) ** 2))


def correlation(first: Array, second: Array, weights: Array) -> float:
    """Of two stacks of planes, (side, side, n), from -1 to 1."""
    weighted = first * weights[..., None]
    energies = np.vdot(weighted, first) * np.vdot(second * weights[..., None], second)
    return float(np.vdot(weighted, second) / np.sqrt(energies + 1e-9))


def combined(signed: Any, doubled: Any) -> Any:
    """The texture score, from the correlations of the two parts of `Patch.features`."""
    return _SIGNED_SHARE * np.maximum(signed, -signed - _NEGATIVE_COST) + (1 - _SIGNED_SHARE) * doubled


def texture_score(known: Array, seen: Array, weights: Array) -> float:
    """Of two `Patch.features`: 1 for the same texture, and about 0 for unrelated ones."""
    return float(combined(*(correlation(known[..., part], seen[..., part], weights) for part in PARTS)))


def balanced(features: Array, weights: Array) -> Array:
    """Scaled so that a weighted product of two is their `texture_score`."""
    energies = np.einsum("yxc,yxc,yx->c", features, features, weights)
    gains = [
        np.sqrt(share / (energies[part].sum() + 1e-6))
        for share, part in zip((_SIGNED_SHARE, 1 - _SIGNED_SHARE), PARTS, strict=True)
    ]
    return features * np.repeat(gains, (6, 2)).astype(np.float32)
