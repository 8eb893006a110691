"""Comparing the whole inside of an object with its example's, so that what should not be there counts too."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, window, zoom
from invrec.geometry.sampling import blur, slopes
from invrec.search.scene.faces import Face
from invrec.search.scene.picture import SMOOTHING, Picture

_SIDES = np.array([16, 24, 32, 44, 64, 90])
_SOFTNESS = 0.6  # of the typical slope round about: fainter edges count for less
_SURROUNDINGS = 0.12  # of the side
_EVEN = 8.0  # grey levels of spread that are half even
_UNEVEN_LIGHT = np.array([0.6, 1, 1], np.float32)  # light changes brightness more than hue


class Look(NamedTuple):
    """An object in its unit square."""

    tones: Array
    """(side, side, 3)."""
    weights: Array
    """How far each pixel is surely on the object, and in the picture."""

    def edges(self, weights: Array) -> Array:
        """Colour gradients, (side, side, 6), softened towards unit length so that light and gloss matter little."""
        gradient = np.concatenate(slopes(self.tones), 2)
        energy, sigma = np.einsum("yxc,yxc->yx", gradient, gradient), _SURROUNDINGS * len(weights)
        around = blur(energy * weights, sigma) / (blur(weights, sigma) + np.float32(1e-3))
        overall = float(np.vdot(energy, weights) / (weights.sum() + 1e-3))
        return gradient / np.sqrt(energy + _SOFTNESS**2 * (around + overall) + np.float32(0.05))[..., None]


def side_for(radius: float) -> int:
    """The finest side that an object of this many pixels can fill."""
    return int(_SIDES[max(np.searchsorted(_SIDES, 2.3 * radius) - 1, 0)])


def look_of_face(face: Face, side: int) -> Look:
    tones = blur(face.square(side, 1.0), SMOOTHING, repeat_border=True)
    opacity = tones[..., 3] / face.tones[..., 3].max()
    return Look(np.ascontiguousarray(tones[..., :3]), np.clip((opacity - 0.85) / 0.12, 0, 1))


def look_in_picture(picture: Picture, pose: Array, radius: float, side: int) -> Look:
    octave = int(np.clip(np.floor(np.log2(2.4 * radius / side)), 0, picture.n_octaves - 1))
    frame, flags = zoom(0.5**octave) @ pose @ window(side, 1.0), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    source = picture.tones(octave)
    tones = cv2.warpPerspective(source, frame, (side, side), flags=flags, borderMode=cv2.BORDER_REPLICATE)[..., :3]
    within = cv2.warpPerspective(picture.busyness(octave), frame, (side, side), flags=flags) > 0
    step = 2 * radius / side / 2**octave
    further = SMOOTHING * np.sqrt(max(1 - step**-2, 0.1))
    return Look(blur(np.ascontiguousarray(tones), further, repeat_border=True), within.astype(np.float32))


def evenness(known: Look, seen: Look) -> float:
    """1 for an inside of one colour, falling to 0 for a patchy one, or one too thin to tell."""
    tones = seen.tones[known.weights * seen.weights > 0.5]
    if len(tones) < 5:
        return 0.0
    spread = np.median(np.linalg.norm((tones - np.median(tones, 0)) * _UNEVEN_LIGHT, axis=1))
    return float(1 / (1 + (spread / _EVEN) ** 2))


def likeness(known: Look, seen: Look) -> float:
    """The correlation of their edges, from -1 to 1."""
    weights = known.weights * seen.weights
    first, second = (look.edges(weights) * np.sqrt(weights)[..., None] for look in (known, seen))
    return float(np.vdot(first, second) / np.sqrt(np.vdot(first, first) * np.vdot(second, second) + 1e-6))
