"""An object's colours, whatever its pose. They break ties between classes."""

from typing import Any

import numpy as np

from invrec.geometry.matrices import Array

MOST_COLOUR_NATS = 6.0
"""How much wholly different colours speak against a class, as a logarithm of odds."""

# A palette has these quantiles of each colour axis. The ends are left out as glare and shadow.
_QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_NOISE, _SHADE = 0.015, 0.06
"""The ratios of the channels mean nothing below these shares of white, and of the object's bright parts."""
# Brightness has little weight, since it is mostly the lamp's.
_AXES = np.array([[0.7, -0.7, 0], [0.4, 0.4, -0.8], [0.06, 0.06, 0.06]])
PALETTE_SHAPE = (len(_QUANTILES), len(_AXES))
_HALF_DIFFERENT = 0.35  # Palettes this far apart count as half different. Warm and cool lamps differ by about as much.
# A grey example is at most this far from any palette, so it beats one of a plainly wrong colour.
_FARTHEST_FROM_GREY = 0.8
# A grey query counts this much against every coloured example, since the camera may be a grey one.
_GREY_QUERY_NATS = 2.5
_GREY = 1.5 / 255  # Rounding leaves the channels of a grey image apart by this share of white.


def palette_of(pixels: Array, white: float) -> Array | None:
    """Return the palette of an object's RGB pixels, (n, 3), or None if they are grey."""
    shares = pixels.astype(np.float32).clip(0) / white
    if not len(shares) or np.ptp(shares, axis=1).max() <= _GREY:
        return None
    # The black level follows the object's brightness, so that a dim lamp bleaches nothing.
    black = _NOISE + _SHADE * np.quantile(shares.max(1), _QUANTILES[-1])
    return np.quantile(np.log(shares + black) @ _AXES.T, _QUANTILES, 0)


def colour_nats(seen: Array | None, known: Array | None) -> Any:
    """Return the nats against a known palette, or each of a stack. A grey query speaks a little for a grey example."""
    if seen is None:
        return 0.0 if known is None else _GREY_QUERY_NATS
    difference = seen[:, :2] if known is None else seen - known
    distance = np.sqrt((difference**2).sum(-1).mean(-1))
    distance = min(distance, _FARTHEST_FROM_GREY) if known is None else distance
    return MOST_COLOUR_NATS * distance / (distance + _HALF_DIFFERENT)


def palette_at(image: Array, points: Array) -> Array | None:
    """Return the palette at those points, (n, 2), that lie in an image from `read_image`."""
    if image.ndim == 2:
        return None
    return palette_of(pixels_at(image, points)[0], white_of(image))


def pixels_at(image: Array, points: Array) -> tuple[Array, Array]:
    """A row of one or three channels for each of the points that lie in an image; and which those are."""
    places = np.rint(points).astype(int)
    is_within: Array = np.all((places >= 0) & (places < image.shape[1::-1]), axis=1)
    x, y = places[is_within].T
    return np.atleast_3d(image)[y, x, :3], is_within


def white_of(image: Array) -> float:
    """The value that stands for white: 255, or the brightest in an image whose type has no fixed range."""
    return 255 if image.dtype == np.uint8 else max(float(np.atleast_3d(image)[..., :3].max()), 1e-30)
