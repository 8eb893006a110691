"""How a picture becomes an example: by its mask, cut out of a plain background, or whole."""

from dataclasses import replace

import numpy as np

from invrec.base.samples import luminance
from invrec.errors import BadInput
from invrec.foreground.cutout import LONGEST_SIDE, Cutout, eight_bits
from invrec.foreground.extraction import BLANK, Foreground, extract_object, is_blank, through_alpha
from invrec.foreground.plainness import is_featureless, stands_alone
from invrec.foreground.segmentation import NO_OBJECT
from invrec.geometry.matrices import Array

FEATURELESS = f"{NO_OBJECT}, and the picture has no edges to match on"
CLUTTERED = "it does not stand on a plain background; give it a mask, or allow whole_examples"

_SMALL_CORNERS = 0.9  # the opaque share of a card whose mask only rounds it off


def take_example(image: Array, whole: bool | str) -> Cutout:
    """The example in an image from `read_image`. ``whole`` is the option ``whole_examples``."""
    found = None if whole is True else _object_in(image, must_exist=whole is False)
    return (_whole(image) if found is None else Cutout.from_foreground(found, image)).with_colour()


def _object_in(image: Array, must_exist: bool) -> Foreground | None:
    if image.shape[2:] == (4,) and image[[0, 0, -1, -1], [0, -1, 0, -1], 3].max() < image[..., 3].max() / 2:
        return (
            through_alpha(image).tight()
            if image[..., 3].mean() > _SMALL_CORNERS * 255
            else extract_object(image, LONGEST_SIDE)
        )
    try:
        found = extract_object(image, LONGEST_SIDE)
    except BadInput as error:
        if must_exist or error.cause != NO_OBJECT:
            raise
        return None
    if found.source != "paper" or stands_alone(image, found):
        return found
    if must_exist:
        raise BadInput(CLUTTERED)
    return None


def _whole(image: Array) -> Cutout:
    pixels = eight_bits(image[..., :3] if image.ndim == 3 else image)
    if is_blank(pixels):
        raise BadInput(BLANK)
    if is_featureless(pixels):
        raise BadInput(FEATURELESS)
    alpha = image[..., 3:] if image.shape[2:] == (4,) else np.full((*image.shape[:2], 1), 255, np.uint8)
    found = through_alpha(np.dstack([luminance(pixels)] * 3 + [alpha.astype(np.uint8)]))
    return replace(Cutout.from_foreground(found, image), taken="whole")
