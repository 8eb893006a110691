"""The fine detail of a large example. The search reads examples reduced; a page's pose and its inspection need more."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from invrec.base.samples import luminance
from invrec.geometry.matrices import Array, zoom
from invrec.geometry.sampling import blur, shrink


class Settings(NamedTuple):
    longest_side: int = 1800  # Pixels that are kept. It is an A4 page at 150 dots an inch, where small print is clear.
    jpeg_quality: int = 92  # Its errors are below a camera's noise.
    most_corners: int = 500  # They place a page within a twentieth of a pixel.
    corner_quality: float = 0.03  # Share of the strongest corner's response, below which a corner may be noise.
    corner_spacing: float = 0.007  # Share of the longer side between corners, so that they spread over the example.
    glance_side: int = 24  # Pixels a side to which the coarsest search reduces an example.
    light: float = 4.0  # A blur of this many of those pixels leaves only the uneven light.
    # Share of the variance, below which a glance shows nothing. It shows 0.1 of a page, and over 0.3 of a board.
    least_at_a_glance: float = 0.22
    corner_side: int = 900  # Pixels of the longer side at which corners are sought.


SETTINGS = Settings()

_HEADER = np.dtype([("to_image", "<f8", (3, 3)), ("n_corners", "<u2")])
_CORNER = np.dtype(("<f4", 2))


@dataclass(frozen=True)
class Detail:
    picture: Array
    """Eight-bit grey or RGB."""
    to_image: Array
    """This matrix goes from the picture's pixels to those of the example's image."""
    corners: Array
    """These points of the picture, (n, 2), are the best for tracking."""

    @classmethod
    def of(cls, image: Array, mask: Array) -> "Detail":
        """Take the detail of an eight-bit image, given the mask of its pixels that must match."""
        x, y, width, height = cv2.boundingRect(mask)
        box = np.s_[y : y + height, x : x + width]
        picture, to_box = shrink(np.ascontiguousarray(image[box]), SETTINGS.longest_side)
        small, to_picture = shrink(luminance(picture), SETTINGS.corner_side)
        corners = cv2.goodFeaturesToTrack(
            blur(small, 1, repeat_border=True),
            SETTINGS.most_corners,
            SETTINGS.corner_quality,
            SETTINGS.corner_spacing * max(small.shape),
            mask=cv2.erode(cv2.resize(mask[box], small.shape[::-1]) // 255, None, iterations=4, borderValue=0),
        )
        corners = np.empty((0, 2)) if corners is None else cv2.perspectiveTransform(corners, to_picture)[:, 0]
        return cls(picture, zoom(1, (x, y)) @ to_box, corners)

    @property
    def is_fine_print(self) -> bool:
        """Whether it is all thin lines on an even ground, so that it is a blur when it is much reduced."""
        grey = luminance(self.picture).astype(np.float32)
        glance = shrink(grey, SETTINGS.glance_side)[0]
        shapes = glance - blur(glance, SETTINGS.light, repeat_border=True)
        return bool(shapes.var() < SETTINGS.least_at_a_glance * (grey.var() - glance.var() + shapes.var()))

    def pack(self) -> bytes:
        """The matrix, the number of corners, the corners, and the picture as a JPEG."""
        picture = self.picture if self.picture.ndim == 2 else cv2.cvtColor(self.picture, cv2.COLOR_RGB2BGR)
        encoded = cv2.imencode(".jpg", picture, (cv2.IMWRITE_JPEG_QUALITY, SETTINGS.jpeg_quality))[1]
        header = np.array((self.to_image, len(self.corners)), _HEADER)
        return header.tobytes() + self.corners.astype("<f4").tobytes() + encoded.tobytes()

    @classmethod
    def unpack(cls, packed: bytes) -> "Detail":
        corners = np.frombuffer(packed, _CORNER, count_corners(packed), _HEADER.itemsize)
        encoded = np.frombuffer(packed, np.uint8, offset=_HEADER.itemsize + corners.nbytes)
        if (picture := cv2.imdecode(encoded, cv2.IMREAD_UNCHANGED)) is None:
            raise ValueError("An example in the model is damaged; train it again, or restore its file.")
        picture = picture if picture.ndim == 2 else cv2.cvtColor(picture, cv2.COLOR_BGR2RGB)
        return cls(picture, np.frombuffer(packed, _HEADER, 1)["to_image"][0], corners)


def count_corners(packed: bytes) -> int:
    """Count the corners without decoding the picture."""
    return int(np.frombuffer(packed, _HEADER, 1)["n_corners"][0])
