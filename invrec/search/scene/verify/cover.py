"""Where something lies on a printed object: a broad region of other colours that reaches in from outside it.

A hand's fingers reach between places that match. Another caption or another pip does not, since the ground round it is
still the example's.
"""

from functools import reduce
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array
from invrec.geometry.sampling import evenly_sampled
from invrec.search.scene.verify.residual import Residual


class Settings(NamedTuple):
    least_patch: float = 2.5  # Pixels of a patch's blur. A smaller example has too few patches to spare any.
    fitted_pixels: int = 1000  # About so many pixels are enough to fit the colours and to measure the noise.
    above_noise: float = 5.0  # Times the median difference of the good patches, from which a colour is another.
    least_difference: float = 0.08  # Share of the image's range that it must reach too, since the light is uneven.
    width: float = 3.0  # Patch blurs that a cover is wide at least. Strokes of print are narrower.
    most_covered: float = 0.45  # Share of the object. With more, the rest may be only a frame that the two share.


SETTINGS = Settings()


def covered(residual: Residual, is_good: Array, patch: float) -> Array:
    """A mask of the map. ``is_good`` marks the patches that match, and ``patch`` is their blur in pixels."""
    reference, nothing = residual.reference, np.zeros(is_good.shape, bool)
    is_inside = reference.inside > 0.5
    if reference.is_outline_only or patch < SETTINGS.least_patch or not (is_fitted := is_good & is_inside).any():
        return nothing
    has_colour = reference.colours is not None and residual.pixels.shape[2] > 1
    own, seen = (
        (reference.colours, residual.pixels[..., :3]) if has_colour else (reference.brightness, residual.brightness)
    )
    assert own is not None
    rows = evenly_sampled(is_fitted, SETTINGS.fitted_pixels)
    difference = _unexplained(np.atleast_3d(own), np.atleast_3d(seen), rows)
    noise = np.sort(difference.ravel()[rows])[len(rows) // 2]
    is_other = (difference > max(SETTINGS.above_noise * noise, SETTINGS.least_difference * np.ptp(seen))) & is_inside
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (round(SETTINGS.width * patch) | 1,) * 2)
    if not (middles := cv2.erode(is_other.view(np.uint8), disc)).any():
        return nothing
    parts = cv2.connectedComponents(cv2.dilate(middles, disc))[1]
    at_outline = parts[cv2.dilate((~is_inside).view(np.uint8), None, borderValue=1) > 0]
    cover = np.isin(parts, at_outline[at_outline > 0])
    if cover.sum() > SETTINGS.most_covered * is_inside.sum():
        return nothing
    return cv2.dilate(cover.view(np.uint8), disc, iterations=2).view(bool)


def _unexplained(own: Array, seen: Array, rows: Array) -> Array:
    """Each pixel's difference in its worst channel, after a gain and an offset that are fitted on some pixels."""
    known, given = (each.reshape(-1, each.shape[2])[rows] for each in (own, seen))
    centred = known - known.mean(0)
    gain = (centred * given).sum(0) / ((centred * centred).sum(0) + 1)
    expected = cv2.transform(own, np.c_[np.diag(gain), given.mean(0) - gain * known.mean(0)])
    return reduce(cv2.max, cv2.split(cv2.absdiff(expected, seen)))
