"""Printed objects, such as cards, stamps, labels and covers. A large catalogue of them is kept compactly."""

from dataclasses import replace

import cv2
import numpy as np

from invrec.foreground.cutout import Cutout, has_inside, stored_shape
from invrec.foreground.segmentation import filled
from invrec.geometry.matrices import Array

LARGE_CATALOGUE = 250
"""More printed examples than this are kept compactly, and described in full only when they are shortlisted."""

_LEAST_SIDE, _LEAST_WIDTH = 96, 48  # A printed example with fewer pixels than these has too few keypoints.
# A rectangular cutout fills this share of its smallest rectangle. A stamp has teeth, and a disc fills 0.79.
_RECTANGULAR = 0.88
_LEAST_PRINT = 0.04  # Print varies by at least this share of the object's contrast.
# Where a cutout spans this share of both sides of its image, what surrounds it is the card's own border.
_THIN_MARGIN = 0.8


def may_be_printed(packed: bytes) -> bool:
    """Tell whether a packed example could be printed, without decoding it."""
    return has_inside(packed) and max(stored_shape(packed)) >= _LEAST_SIDE


def is_printed(cutout: Cutout) -> bool:
    """Parts and coins that are cut out of photographs are not: their outlines and reliefs need the full search."""
    if cutout.texture is None or max(cutout.cover.shape) < _LEAST_SIDE or min(cutout.cover.shape) < _LEAST_WIDTH:
        return False
    solid = (cutout.cover > 127).view(np.uint8)
    if cv2.meanStdDev(cutout.shading(), mask=solid)[1].item() < _LEAST_PRINT:
        return False
    return cutout.taken != "cut_out" or _is_rectangular(cutout)


def _is_rectangular(cutout: Cutout) -> bool:
    solid = filled((cutout.cover > 127).view(np.uint8))
    corners = np.concatenate(cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0])
    return bool(cv2.countNonZero(solid) > _RECTANGULAR * np.prod(cv2.minAreaRect(corners)[1]))


def packed_compactly(cutout: Cutout) -> tuple[bytes, Array]:
    """Pack an example, and return its matrix too. A printed one keeps one reading, as a small JPEG."""
    chosen = replace(cutout, uncut=None, is_piece=False)
    if cutout.uncut is not None:
        sides = [np.array(each.cover.shape) * each.to_image[0, 0] for each in (cutout, cutout.uncut)]
        if cutout.taken == "cut_out" and (sides[0] > _THIN_MARGIN * sides[1]).all() and cutout.uncut.taken == "whole":
            chosen = cutout.uncut if _is_rectangular(cutout) else chosen
    return (chosen.pack(is_compact=True), chosen.to_image) if is_printed(chosen) else (cutout.pack(), cutout.to_image)
