"""A straightened object in 176 bytes: the low frequencies of its brightness and colours."""

import cv2
import numpy as np
from scipy.fft import dct

from invrec.geometry.matrices import Array, linear_at_origin, scale_of, window, zoom
from invrec.geometry.sampling import resample
from invrec.search.scene.pyramid import Pyramid

# Model files hold these descriptors, so a change of the next five numbers is a change of their format.
# The brightness keeps this many frequencies along each side. Higher ones do not survive a rough quadrilateral.
_FREQUENCIES = 12
_COLOUR_FREQUENCIES = 4  # Each of the two colours keeps this many.
_STORED_UNIT = 250  # Descriptors are stored in this unit, since no entry of one with unit length is above a half.
_COLOUR_WEIGHT = 0.7  # Lamps and foil change the colours more than the brightness.
SIDE = 48  # A thumbnail has four pixels a side for each frequency that is kept.

WINDOW = window(SIDE, 0.92)
"""This matrix goes from a thumbnail's pixels to the square round its object, whose rim would show the background."""
LENGTH = _FREQUENCIES**2 + 2 * _COLOUR_FREQUENCIES**2
_WAVES = dct(np.eye(SIDE, dtype=np.float32), norm="ortho", axis=0)[:_FREQUENCIES]
# These weights undo the fall of an image's spectrum, which goes as 1 / frequency.
_WEIGHTS = np.hypot(*np.indices((_FREQUENCIES, _FREQUENCIES), np.float32))
# This many known descriptors are compared at once, so that the products stay in the processor's cache.
_ROWS_AT_ONCE = 2048


def thumbnail_in(pyramid: Pyramid, frame: Array) -> Array:
    """Read the square that ``frame`` takes to the image, as (SIDE, SIDE, 3)."""
    step = float(scale_of(linear_at_origin(frame))) * WINDOW[0, 0]
    octave = int(np.clip(np.log2(max(step, 1)), pyramid.finest, pyramid.n_octaves - 1))
    read = resample(pyramid.channels(octave), zoom(0.5**octave) @ frame @ WINDOW, (SIDE, SIDE), cv2.BORDER_REPLICATE)
    return read[..., :3] if read.ndim == 3 else np.dstack([read, 0 * read, 0 * read])


def descriptors_of(thumbnails: Array) -> Array:
    """Return descriptors of unit length, (n, LENGTH), for thumbnails of the shape (n, SIDE, SIDE, 3)."""
    spectra = _WAVES @ np.moveaxis(thumbnails, 3, 1) @ _WAVES.T * _WEIGHTS
    colours = _COLOUR_WEIGHT * spectra[:, 1:, :_COLOUR_FREQUENCIES, :_COLOUR_FREQUENCIES]
    rows = np.hstack(
        [
            spectra[:, 0].reshape(len(spectra), _FREQUENCIES**2),
            colours.reshape(len(spectra), 2 * _COLOUR_FREQUENCIES**2),
        ]
    )
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + np.float32(1e-6))


def stored(descriptors: Array) -> Array:
    return np.rint(descriptors * _STORED_UNIT).clip(-127, 127).astype(np.int8)


def most_similar(descriptors: Array, known: Array, count: int) -> tuple[Array, Array]:
    """The rows of the ``count`` best `stored` ones for each descriptor, and their similarities; best first."""
    each = np.arange(len(descriptors))
    rows, similarities = [], []
    for start in range(0, len(known), _ROWS_AT_ONCE):
        products = descriptors @ known[start : start + _ROWS_AT_ONCE].astype(np.float32).T
        for _ in range(min(count, products.shape[1])):
            best = products.argmax(1)
            rows.append(start + best)
            similarities.append(products[each, best] / _STORED_UNIT)
            products[each, best] = -np.inf
    order = np.argsort(-np.array(similarities), 0, kind="stable")[:count]
    return np.array(rows)[order, each].T, np.array(similarities)[order, each].T
