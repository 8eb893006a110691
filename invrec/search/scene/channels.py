"""The colour channels in which examples and images are compared: brightness, two opponent colours, and opacity."""

import cv2
import numpy as np

from invrec.geometry.matrices import Array

SMOOTHING = 0.7
"""A blur of this many pixels keeps the direction of an edge from following the pixel grid."""

_CHROMA_GAIN = 1.4  # Cameras and JPEG blur colour more than brightness, which weakens its edges.
_AXES = np.array([[0.299, 0.587, 0.114], [0.41, -0.41, 0], [0.24, 0.24, -0.48]], np.float32)
_AXES[1:] *= _CHROMA_GAIN


def range_of(image: Array) -> tuple[float, float]:
    colour = image[..., :3] if image.ndim == 3 else image
    return float(colour.min()), float(colour.max())


def channels_of(image: Array, ends: tuple[float, float] | None = None) -> Array:
    """An image from `read_image` as float32: (h, w, 1) if it is grey, and otherwise (h, w, 4).

    ``ends`` become 0 and 255. By default they are those of its own range, so that exposure does not matter.
    """
    low, high = ends or range_of(image)
    gain = np.float32(255 / max(high - low, 1e-30))
    if image.ndim == 2:
        brightness = image - np.float32(low)
        brightness *= gain
        return brightness[..., None]
    # OpenCV is quickest with four channels in and four out. The last column of its matrix is an offset.
    matrix = np.zeros((4, 5), np.float32)
    matrix[:3, :3], matrix[:3, 4] = gain * _AXES, -gain * low * _AXES.sum(1)
    rgba = image if image.shape[2] == 4 else cv2.cvtColor(image, cv2.COLOR_RGB2RGBA)
    channels = cv2.transform(rgba.astype(np.float32), matrix)
    if image.shape[2] == 4 and image[..., 3].min() < 255:
        channels *= image[..., 3:] / np.float32(255)
        channels[..., 3] = image[..., 3]
    return channels


def rgb_of(channels: Array) -> Array:
    """Convert the brightness and the two opponent colours to RGB."""
    return channels @ np.linalg.inv(_AXES).T
