"""The four-sided level lines of an image. Each is normalized by its corners, whatever the perspective."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, project
from invrec.search.rows import best_of_each
from invrec.search.scene.propose.level_lines import Lines
from invrec.search.scene.propose.regions import line_moments


class Settings(NamedTuple):
    least_area: float = 900.0  # A card with fewer pixels in its octave shows too little for a thumbnail.
    least_salience: float = 0.8  # A line needs this mean salience, so that it runs along edges.
    # Squared area over the covariance's determinant: 108 for a triangle, 144 for a card, 158 for a disc:
    fullness: tuple[float, float] = (
        115.0,
        156.0,
    )
    # A line may stray from its four sides by these shares of its perimeter, which are tried in turn.
    roughness: tuple[float, ...] = (0.02, 0.04, 0.07)
    least_fill: float = 0.85  # The line and its quadrilateral must each have this share of the other's area.
    corner: float = 0.15  # This share of a side is left out at either end, since a card's corners are round.
    same: float = 0.04  # Two lines within this share of their size are one.
    pixels_each: int = 6000  # One line is tried for every so many pixels of an octave.
    fewest: int = 40  # Even a small octave tries this many lines.


SETTINGS = Settings()

SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)], np.float32)


def quadrilaterals(lines: Lines) -> Array:
    """Homographies from `SQUARE` to the image, which keep the sense of turning."""
    area, x, y, xx, xy, yy, salience = line_moments(lines.points, lines.starts).T
    fullness = area**2 / np.maximum(xx * yy - xy * xy, 1e-9)
    rows = np.flatnonzero(
        (np.abs(area) > SETTINGS.least_area)
        & (salience > SETTINGS.least_salience)
        & (fullness.clip(*SETTINGS.fullness) == fullness)
    )
    size = np.sqrt(np.abs(area[rows]))
    cell = SETTINGS.same * 2 ** np.round(np.log2(size))
    keys = np.rint(np.c_[x[rows], y[rows], size] / cell[:, None]).astype(np.int64) @ [1 << 40, 1 << 20, 1]
    rows = rows[
        best_of_each(keys, -salience[rows] * np.log(size))[
            : int(np.prod(lines.shape)) // SETTINGS.pixels_each + SETTINGS.fewest
        ]
    ]
    found = [_corners(lines.points[lines.starts[row] : lines.starts[row + 1], :2], abs(area[row])) for row in rows]
    frames = [
        cv2.getPerspectiveTransform(SQUARE, np.float32(project(lines.to_image, each)))
        for each in found
        if each is not None
    ]
    return np.reshape(frames, (-1, 3, 3))


def _corners(line: Array, area: float) -> Array | None:
    hull = cv2.convexHull(np.ascontiguousarray(line))
    perimeter = cv2.arcLength(hull, True)
    rough = next(
        (
            each[:, 0]
            for share in SETTINGS.roughness
            if len(each := cv2.approxPolyDP(hull, share * perimeter, True)) == 4
        ),
        None,
    )
    if rough is None:
        return None
    rough = rough if cv2.contourArea(rough, True) > 0 else rough[::-1]
    sides = [_side(line, start, end) for start, end in zip(rough, np.roll(rough, -1, 0), strict=True)]
    crossings = np.cross(np.roll(sides, 1, 0), sides)
    corners = (crossings[:, :2] / (crossings[:, 2:] + 1e-12)).astype(np.float32)
    is_sound = (
        cv2.isContourConvex(corners)
        and SETTINGS.least_fill < area / (cv2.contourArea(corners) + 1e-6) < 1 / SETTINGS.least_fill
    )
    return corners if is_sound else None


def _side(line: Array, start: Array, end: Array) -> Array:
    """The straight line through the middle of a side, as (a, b, c) of ax + by + c = 0."""
    along = ((line - start) @ [1, 1j]) / ((end - start) @ [1, 1j])
    near = line[(np.abs(along.real - 0.5) < 0.5 - SETTINGS.corner) & (np.abs(along.imag) < SETTINGS.corner / 2)]
    dx, dy, x, y = cv2.fitLine(near if len(near) > 2 else np.array([start, end]), cv2.DIST_L2, 0, 0.01, 0.01).ravel()
    return np.array([dy, -dx, dx * y - dy * x], float)
