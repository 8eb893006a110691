"""Bringing decoded pixels to one form: upright, with white at 255."""

import numpy as np

from invrec.geometry.matrices import Array

_USUAL_WHITES = (1, 255, 2**16 - 1, 2**32 - 1)
_OVERSHOOT = 1.5  # sharpening and high dynamic range go somewhat past white
# For each EXIF orientation: whether the image is mirrored, and then its quarter turns anticlockwise.
_UPRIGHT = {2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1)}


def likely_white(values: Array) -> float:
    """For floats and wide integers, whose type does not say."""
    top = float(np.nanmax(values))
    return next((white for white in _USUAL_WHITES if top <= _OVERSHOOT * white), top)


def to_white_255(image: Array, white: float | None = None) -> Array:
    """uint8 as it is, and anything else as float32."""
    if white is None:
        white = 256**image.itemsize - 1 if image.dtype.kind != "f" and image.itemsize <= 2 else likely_white(image)
    return image if image.dtype == np.uint8 and white == 255 else (image / (white / 255)).astype(np.float32)


def as_shown(image: Array, orientation: int | None = None) -> Array:
    """Rotated as an EXIF orientation says, and `without_unused_alpha`."""
    is_mirrored, quarters = _UPRIGHT.get(orientation or 1, (False, 0))
    image = np.rot90(np.fliplr(image) if is_mirrored else image, quarters)
    return without_unused_alpha(image[..., :3] if image.shape[2:] == (4,) and image[..., 3].min() >= 255 else image)


def without_unused_alpha(image: Array) -> Array:
    """Screen grabbers leave a fourth channel at zero. It is no alpha if it would hide a picture."""
    is_unused = image.shape[2:] == (4,) and not image[..., 3].any() and (image != image[0, 0]).any()
    return np.ascontiguousarray(image[..., :3] if is_unused else image)
