"""Ruled lines in a crop: staves, wires, underlines and table borders, which run on past the symbol that was cut out."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.base.samples import rim
from invrec.geometry.matrices import Array


class Settings(NamedTuple):
    ink: float = 0.5  # Ink and paper are split at this share of the crop's range of brightness.
    thickest: float = 0.1  # A line that is thicker than this share of the crop's side is part of the symbol.
    thin_anyway: int = 4  # In a small crop, a line of up to this many pixels is thin anyway.
    least_bare: float = 0.1  # A ruled line has nothing on either side along at least this share of its length.
    most_of_ink: float = 0.6  # Lines that hold more than this share of the ink are the symbol itself.


SETTINGS = Settings()

_BESIDE = np.ones((5, 5), np.uint8)  # The edges of a line reach this far.


def ruled_lines(brightness: Array) -> Array:
    """A mask of the thin lines that cross a whole crop along its rows or columns, but not under the symbol."""
    shares = cv2.normalize(brightness, None, 0, 1, cv2.NORM_MINMAX)
    # The paper is the intensity of the border. Otherwise the gaps between letters would pass for pale lines.
    ink = (shares > SETTINGS.ink) != (np.median(rim(shares)) > SETTINGS.ink)
    lines = _along_rows(ink) | _along_rows(ink.T).T
    if 0 < np.count_nonzero(lines) < SETTINGS.most_of_ink * np.count_nonzero(ink):
        return cv2.dilate(np.ascontiguousarray(lines).view(np.uint8), _BESIDE).view(bool)
    return np.zeros(brightness.shape, bool)


def _along_rows(ink: Array) -> Array:
    lines, padded = np.zeros_like(ink), np.pad(ink, ((2, 2), (0, 0)))
    for first, last in np.flatnonzero(np.diff(np.r_[False, ink.all(1), False])).reshape(-1, 2):
        # The rows beside the line are skipped, since its own edge is blurred.
        above, below = padded[first], padded[last + 3]
        if (
            last - first <= max(SETTINGS.thickest * len(ink), SETTINGS.thin_anyway)
            and np.mean(~above & ~below) > SETTINGS.least_bare
        ):
            lines[first:last] = ~(above & below)
    return lines
