"""A straightened object in 176 bytes: the low frequencies of its brightness and colours."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.fft import dct

from invrec.geometry.matrices import Array, local_linear, scale_of, window, zoom
from invrec.geometry.sampling import resample
from invrec.search.scene.pyramid import Pyramid


class Settings(NamedTuple):
    brightness: int = 12  # frequencies along each side; finer ones do not survive a rough quadrilateral
    colour: int = 4  # the same for each of the two colours
    stored_unit: int = 250  # no entry of a descriptor of unit length is above a half
    colour_weight: float = 0.7  # lamps and foil change the colours more than the brightness
    rows_at_once: int = 16_384  # descriptors that are made floats at a time, some 12 MB


SETTINGS = Settings()

SIDE = 48  # pixels: four for each frequency that is kept
WINDOW = window(SIDE, 0.92)
"""From a thumbnail's pixels to the square round its object. The rim would show the background."""
LENGTH = SETTINGS.brightness**2 + 2 * SETTINGS.colour**2
_WAVES = dct(np.eye(SIDE, dtype=np.float32), norm="ortho", axis=0)[: SETTINGS.brightness]
_WEIGHTS = np.hypot(*np.indices((SETTINGS.brightness, SETTINGS.brightness))).astype(
    np.float32
)  # images fade as 1 / frequency


def thumbnail_in(pyramid: Pyramid, frame: Array) -> Array:
    """(SIDE, SIDE, 3), of the square that ``frame`` takes to the image."""
    step = float(scale_of(local_linear(frame, np.zeros(2)))) * WINDOW[0, 0]
    octave = int(np.clip(np.log2(max(step, 1)), pyramid.finest, pyramid.n_octaves - 1))
    read = resample(pyramid.channels(octave), zoom(0.5**octave) @ frame @ WINDOW, (SIDE, SIDE), cv2.BORDER_REPLICATE)
    return read[..., :3] if read.ndim == 3 else np.dstack([read, 0 * read, 0 * read])


def descriptors_of(thumbnails: Array) -> Array:
    """Of unit length, (n, LENGTH), from (n, SIDE, SIDE, 3)."""
    spectra = _WAVES @ np.moveaxis(thumbnails, 3, 1) @ _WAVES.T * _WEIGHTS
    colours = SETTINGS.colour_weight * spectra[:, 1:, : SETTINGS.colour, : SETTINGS.colour]
    rows = np.hstack(
        [
            spectra[:, 0].reshape(len(spectra), SETTINGS.brightness**2),
            colours.reshape(len(spectra), 2 * SETTINGS.colour**2),
        ]
    )
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + np.float32(1e-6))


def stored(descriptors: Array) -> Array:
    return np.rint(descriptors * SETTINGS.stored_unit).clip(-127, 127).astype(np.int8)


def similarities(descriptors: Array, known: Array) -> Array:
    """With each of the `stored` ones, (n, known). Plain products are quick enough for a million."""
    found = np.empty((len(descriptors), len(known)), np.float32)
    for start in range(0, len(known), SETTINGS.rows_at_once):
        found[:, start : start + SETTINGS.rows_at_once] = (
            descriptors @ known[start : start + SETTINGS.rows_at_once].astype(np.float32).T
        )
    return found / SETTINGS.stored_unit
