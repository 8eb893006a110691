"""Shop pictures, which show a solid product on pure white. Its pale parts defeat a cutout, but not its convex hull."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.base.samples import luminance
from invrec.geometry.matrices import Array


class Settings(NamedTuple):
    white: int = 250  # The grey level from which a pixel is the backdrop. JPEG's ringing stays above it.
    least_side: int = 128  # Pixels; a smaller image is a crop, whose margin helps to tell it from other things.
    bare_side: float = 0.98  # Share of a side of the image that is backdrop, where the product keeps clear of it.
    solid: float = (
        0.6  # Share of its hull that a product fills with other intensities than white. Print on a page does not.
    )
    most_area: float = 0.95  # Share of the image that the hull may take, so that there is a margin to leave out.


SETTINGS = Settings()


def product_mask(pixels: Array) -> Array | None:
    """Return the hull of the product in an eight-bit shop picture, from 0 to 255. Any other image has none."""
    if max(pixels.shape[:2]) <= SETTINGS.least_side:
        return None
    grey = luminance(pixels)
    is_bare = [np.mean(side >= SETTINGS.white) > SETTINGS.bare_side for side in (*grey[[0, -1]], *grey.T[[0, -1]])]
    if not (all(is_bare[:2]) or all(is_bare[2:])):
        return None
    marked = (cv2.medianBlur(grey, 3) < SETTINGS.white).view(np.uint8)
    if not (outlines := cv2.findContours(marked, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]):
        return None
    hull = cv2.fillConvexPoly(np.zeros_like(marked), cv2.convexHull(np.concatenate(outlines)), 255)
    area = cv2.countNonZero(hull)
    return hull if SETTINGS.solid * area < cv2.countNonZero(marked) and area < SETTINGS.most_area * hull.size else None
