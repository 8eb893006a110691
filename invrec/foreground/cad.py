"""A CAD or cutting outline shows a solid part as hairlines."""

import cv2
import numpy as np

from invrec.geometry.matrices import Array

_THICKEST = 0.008  # A hairline is at most this share of the part's length wide. A symbol's pen is thicker.
_INK = 0.2  # A pixel is ink from this share of the strongest contrast, since a hairline is thinner than a pixel.
_LEAST_HOLE = 4  # A hole has this many squared line widths. A smaller gap is where two lines run together.


def solid_within(image: Array) -> Array | None:
    """The part as white on zero, if a rendered drawing holds only thin closed lines that do not meet. Holes stay."""
    if image.shape[2:] == (4,):
        ink = image[..., 3]
    else:
        ink = np.abs(image.astype(np.int16) - image[0, 0]).reshape(*image.shape[:2], -1).max(2)
    lines = np.pad(ink > _INK * ink.max(), 2).view(np.uint8)
    thickest = _THICKEST * max(cv2.boundingRect(lines)[2:]) + 1
    if not lines.any() or 2 * cv2.distanceTransform(lines, cv2.DIST_L2, 3).max() - 1 > thickest:
        return None
    contours, (tree,) = cv2.findContours(lines, cv2.RETR_TREE, cv2.CHAIN_APPROX_SIMPLE)
    depths, insides = np.zeros(len(tree), int), np.zeros(len(tree), int)
    for number, parent in enumerate(tree[:, 3].tolist()):  # OpenCV lists a parent before its children.
        depths[number] = depths[parent] + 1 if parent >= 0 else 0
        insides[parent] += parent >= 0 and cv2.contourArea(contours[number]) > _LEAST_HOLE * thickest**2
    if (insides[depths % 2 == 0] != 1).any():
        return None
    # Each line has two sides. The mean of filling to the one and to the other puts the edge in its middle.
    sides = [
        cv2.fillPoly(
            np.zeros_like(lines), [each for each, depth in zip(contours, depths, strict=True) if depth % 2 == side], 127
        )
        for side in (0, 1)
    ]
    return np.ascontiguousarray((sides[0] + sides[1])[2:-2, 2:-2])
