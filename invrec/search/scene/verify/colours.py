"""How the colours under a residual map differ from the example's."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import shrink
from invrec.search.scene.planes import correlation, energy, gradient, packed
from invrec.search.scene.verify.residual import Residual


class Settings(NamedTuple):
    darkest: float = 20.0  # Grey levels that are added to each channel, since the ratios of darker ones are noise.
    # A pixel comes to have a hue between these chromas, in logarithms of ratios of channels. A lamp tints less:
    has_hue: tuple[float, float] = (0.17, 0.35)
    # The hue counts as another between these cosines of the angle between two hues, which are 37 and 60 degrees:
    other_hue: tuple[float, float] = (0.8, 0.5)
    least_coloured: float = 0.03  # Share of an object that is added to its coloured area, so that fringes count little.
    survey_side: int = 64  # Pixels to which the image is reduced for its cast.
    bright_quantile: float = 0.9  # The quantile of each channel that stands for white paper.
    paper: float = 0.2  # Share of a map's range of brightness, within which a pixel is as bright as paper.
    flat: float = 0.001  # Share of that range a pixel: a gradient that any camera's noise exceeds.
    outliers: float = 0.02  # Share of its pixels that is left out of that range at each end.
    tint: float = 0.15  # Share of the mean lightness: so much colour may be the lamp's.
    least_lightness: float = 8.0  # Grey levels that are added before lightness and contrast are compared.


SETTINGS = Settings()

_CHROMA = np.array([[1, -1, 0], [1, 1, -2]], np.float32).T / np.sqrt([2, 6], dtype=np.float32)


class Colours(NamedTuple):
    """How the image's colours differ from the example's. ``docs/calibration.md`` defines the fields."""

    hue: float = 0.0
    lightness: float = 0.0
    contrast: float = 0.0
    colour_layout: float = 1.0


def cast_of(image: Array) -> Array | None:
    """The chroma of an image's bright parts, which is the lamp's if they are white. None for a grey image."""
    if image.ndim == 2:
        return None
    pixels = shrink(image, SETTINGS.survey_side)[0][..., :3].reshape(-1, 3).astype(np.float32)
    if not np.ptp(pixels, axis=1).any():
        return None
    return _chroma(np.quantile(pixels, SETTINGS.bright_quantile, 0) * (255 / max(pixels.max(), 1e-30)))


def other_hue_in(residual: Residual, cast: Array | None) -> float:
    """The share of the example's coloured area that has another hue, with or without the ``cast`` from `cast_of`."""
    if residual.reference.colours is None or cast is None or not len((pair := _samples(residual))[0]):
        return 0.0
    own, seen = map(_chroma, pair)
    as_seen = _other_hue(own, seen)
    if not as_seen:
        return 0.0
    # A cast is an excuse only where it restores the hue. Otherwise any object in its background's colour would be grey.
    corrected = seen - np.complex64(cast)
    corrected *= np.maximum(np.abs(seen) / (np.abs(corrected) + np.float32(1e-6)), 1)
    return min(as_seen, _other_hue(own, corrected))


def colours_in(residual: Residual) -> Colours:
    own, seen = (each + SETTINGS.least_lightness for each in _samples(residual))
    if not len(own):
        return Colours()
    lightness = abs(float(np.log(seen.mean() / own.mean())))
    contrast = abs(float(np.diff(np.log([each.mean(1).std() + SETTINGS.least_lightness for each in (own, seen)]))[0]))
    if own.shape[1] == 1 or seen.shape[1] == 1:
        return Colours(lightness=lightness * (own.shape[1] > 1), contrast=contrast)
    own, seen = own / own.mean(), seen / seen.mean()
    return Colours(float(np.abs(own.mean(0) - seen.mean(0)).mean()), lightness, contrast, _layout(own, seen))


def colour_correlation_in(residual: Residual) -> float:
    """The correlation of the pixels, mostly of those in the middle, and with one mean for all three channels.

    So an even colour counts, where a small glossy part has few edges that recur. Its sign is dropped.
    """
    reference, pixels = residual.reference, residual.pixels
    weights = reference.middle * residual.in_image
    if reference.is_outline_only or reference.colours is None or pixels.shape[2] == 1:
        own = reference.opacity if reference.is_outline_only else reference.brightness
        return abs(correlation(own, residual.brightness, weights))
    return abs(correlation(reference.colours, pixels[..., :3], cv2.merge([weights] * 3)))


def ground_in(residual: Residual, is_covered: Array) -> tuple[float, float]:
    """The shares of the map that are as bright as paper, and that are as flat as a screen.

    Neither has any gloss or shadow that could explain a difference. A sheet that covers the object is not its paper.
    """
    brightness = residual.brightness
    seen = brightness[~is_covered] if 0 < np.count_nonzero(is_covered) < is_covered.size else brightness.ravel()
    rank = int(SETTINGS.outliers * len(seen))
    low, high = np.partition(seen, (rank, -rank - 1))[[rank, -rank - 1]]
    is_paper = (seen >= high - SETTINGS.paper * (high - low)) & (seen <= high)
    is_flat = energy(gradient(brightness)) < (SETTINGS.flat * (high - low)) ** 2
    return np.count_nonzero(is_paper) / len(seen), np.count_nonzero(is_flat) / brightness.size


def polarity_in(residual: Residual) -> float:
    """The correlation of the brightness, from 1 where light and dark are the example's to -1 where they are exchanged.

    A plain object is compared with its background, and any other within itself. A plain mask has no polarity.
    """
    reference = residual.reference
    own, layer = (
        (reference.polarity * reference.opacity, reference.outline)
        if reference.is_outline_only
        else (reference.brightness, reference.texture)
    )
    return correlation(own, residual.brightness, layer.weights * residual.in_image)


def _samples(residual: Residual) -> tuple[Array, Array]:
    """Some pixels of the example's inside, and the image's at the same places: RGB, or one column if grey."""
    reference, rows = residual.reference, residual.reference.core_pixels
    rows = rows[residual.in_image.ravel()[rows] > 0.5]
    own = reference.brightness[..., None] + 128 if reference.colours is None else reference.colours
    own, seen = (each.reshape(-1, each.shape[2])[rows, :3].clip(0) for each in (own, residual.pixels))
    return own, seen


def _chroma(pixels: Array) -> Array:
    """Return complex numbers whose angle is the hue. A change of the lamp's colour adds the same to all."""
    return (np.log(packed(pixels) + np.float32(SETTINGS.darkest)) @ _CHROMA).view(np.complex64)[..., 0]


@inlined
def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)


@kernel
def _other_hue(own: Array, seen: Array) -> float:
    """The share of the example's coloured area in which the image has another hue."""
    differs, area = 0.0, SETTINGS.least_coloured * len(own)
    for i in range(len(own)):
        a, b, c, d = own[i].real, own[i].imag, seen[i].real, seen[i].imag
        own_length, seen_length = np.sqrt(a * a + b * b), np.sqrt(c * c + d * d)
        cosine, coloured = (a * c + b * d) / (own_length * seen_length + 1e-9), _ramp(own_length, SETTINGS.has_hue)
        differs += coloured * _ramp(seen_length, SETTINGS.has_hue) * _ramp(cosine, SETTINGS.other_hue)
        area += coloured
    return differs / area


def _layout(first: Array, second: Array) -> float:
    """The cosine between two sets of colours without their lightness, so that fading changes little. Greys agree."""
    first, second = (each - each.mean(1, keepdims=True) for each in (first, second))
    shared, *own = (
        np.vdot(a, b) / len(a) + SETTINGS.tint**2 for a, b in ((first, second), (first, first), (second, second))
    )
    return float(shared / np.sqrt(np.prod(own)))
