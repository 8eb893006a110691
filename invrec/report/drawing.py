"""Images as arrays, for plots and for the report."""

from typing import Any

import cv2
import numpy as np

from invrec.base.samples import read_image
from invrec.geometry.matrices import Array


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
