"""Ruled lines in a crop: staves, wires, underlines and table borders, which run on past the symbol that was cut out."""

import cv2
import numpy as np

from invrec.geometry.matrices import Array

_INK = 0.5  # of the crop's range of brightness
_THICKEST, _THIN_ANYWAY = 0.1, 4  # of the crop's side across the line, and pixels
_LEAST_BARE = 0.1  # of its length, along which a line must have nothing on either side
_MOST_OF_INK = 0.6  # with more, the lines are the symbol
_BESIDE = np.ones((5, 5), np.uint8)  # the edges of a line reach this far


def ruled_lines(brightness: Array) -> Array:
    """A mask of the thin lines that cross a whole crop along its rows or columns, but not under the symbol."""
    shares = cv2.normalize(brightness, None, 0, 1, cv2.NORM_MINMAX)
    for ink in (shares < _INK, shares > _INK):
        lines = _along_rows(ink) | _along_rows(ink.T).T
        if 0 < np.count_nonzero(lines) < _MOST_OF_INK * np.count_nonzero(ink):
            return cv2.dilate(np.ascontiguousarray(lines).view(np.uint8), _BESIDE).view(bool)
    return np.zeros(brightness.shape, bool)


def _along_rows(ink: Array) -> Array:
    lines, padded = np.zeros_like(ink), np.pad(ink, ((2, 2), (0, 0)))
    for first, last in np.flatnonzero(np.diff(np.r_[False, ink.all(1), False])).reshape(-1, 2):
        above, below = padded[first], padded[last + 3]  # one row away, since the line's own edge is blurred
        if last - first <= max(_THICKEST * len(ink), _THIN_ANYWAY) and np.mean(~above & ~below) > _LEAST_BARE:
            lines[first:last] = ~(above & below)
    return lines
