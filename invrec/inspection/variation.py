"""How much each place of a part varies among good ones, as a serial number or a glint does."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array
from invrec.inspection.differences import Differences


class Settings(NamedTuple):
    longest_side: int = 512  # Pixels of a map that is kept. What varies is never sharp.
    reach: float = 0.02  # Share of the part's longer side, by which the next good part may vary beside these.
    margin: float = 1.5  # Times the largest difference that was seen, which the next good part may have.


SETTINGS = Settings()


def learned(variation: Array | None, differences: Differences, shape: tuple[int, ...]) -> Array:
    """An eight-bit map with one more good part in it. ``shape`` is that of the golden sample at its full detail."""
    scale = min(SETTINGS.longest_side / max(shape), 1)
    width = 2 * int(np.ceil(SETTINGS.reach * max(differences.shares.shape))) + 1
    spread = cv2.dilate(differences.shares, np.ones((width, width), np.uint8))
    size = [max(round(scale * side), 1) for side in shape[::-1]]
    new = cv2.convertScaleAbs(cv2.resize(spread, size, interpolation=cv2.INTER_AREA), alpha=255)
    return new if variation is None else np.maximum(variation, new)


def allowance(variation: Array, shape: tuple[int, ...]) -> Array:
    """The difference that each pixel of a map of this shape may have, as a share of the part's contrast."""
    return cv2.resize(variation, shape[::-1]) * np.float32(SETTINGS.margin / 255)
