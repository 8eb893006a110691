"""Images as arrays, for plots and for the report."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from scipy.spatial import KDTree

from invrec.base.samples import read_image
from invrec.geometry.matrices import Array
from invrec.inspection.defects import Inspection

DEFECT_COLOUR = (255, 40, 40)

_FULL_RED = 0.4  # share of a part's contrast
_LETTER_WIDTH = 0.6  # Share of a line's height that a letter is wide, on average.
_CROWD = 20  # So many overlapping captions hide the objects that they name.


def displayable(item: Any) -> Array:
    """Any sample as 8-bit RGB. Transparency shows as mid grey."""
    image = read_image(item)
    colour = image[..., :3] if image.ndim == 3 else np.dstack([image] * 3)
    if colour.dtype != np.uint8:
        colour = cv2.normalize(np.ascontiguousarray(colour), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    if image.shape[2:] == (4,):
        alpha = image[..., 3:] / np.float32(255)
        colour = (colour * alpha + 150 * (1 - alpha)).astype(np.uint8)
    return np.ascontiguousarray(colour)


def printable(value: Any) -> str:
    """Text with its control characters spelled out, so that it can move no cursor and reorder no line."""
    return "".join(
        character
        if character.isprintable() or character in "\xa0\u200c\u200d\u3000"
        else character.encode("unicode_escape").decode()
        for character in str(value)
    )


def caption_width(caption: str, height: float) -> float:
    return _LETTER_WIDTH * height * len(caption)


def are_overlapping(places: Sequence[Any], captions: Sequence[str], height: float) -> Array:
    """Which captions overlap another. ``height`` is a line's."""
    if not captions:
        return np.zeros(0, bool)
    width = sum(caption_width(each, height) for each in captions) / len(captions)
    scaled = np.divide(places, (width, height))
    return KDTree(scaled).query(scaled, [2], p=np.inf)[0][:, 0] < 1


def are_crowded(places: Sequence[Any], captions: Sequence[str], height: float) -> Array:
    """Which captions to leave out, as on a packed tray: those that overlap, if many do."""
    overlaps = are_overlapping(places, captions, height)
    return overlaps & (overlaps.sum() >= _CROWD)


def inspection_panels(inspection: Inspection) -> list[Array]:
    """As RGB: the example under the image's light, the straightened part, and their difference in red on that."""
    _, shares, _, fit = inspection._compared
    expected, seen = (displayable(each.clip(0, 255).astype(np.uint8)) for each in (fit.expected, fit.seen))
    redness = (shares / _FULL_RED).clip(0, 1)[..., None]
    return [expected, seen, ((1 - redness) * (seen // 3) + redness * DEFECT_COLOUR).astype(np.uint8)]
