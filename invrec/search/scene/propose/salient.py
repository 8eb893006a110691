"""The closed level lines that stand out most, cut out as objects, for a learned classifier to name."""

from typing import NamedTuple

import cv2
import numpy as np

from invrec.foreground.extraction import Foreground
from invrec.geometry.matrices import Array, project, zoom
from invrec.search.scene.propose.base import Area
from invrec.search.scene.propose.level_lines import Lines
from invrec.search.scene.propose.regions import line_moments
from invrec.search.scene.pyramid import Pyramid


class Settings(NamedTuple):
    least_points: int = 70  # A line with fewer points shows no class.
    most_points: int = 2500  # A line with more points is read in the next octave.
    least_area: float = 100.0  # A region needs this many pixels of its octave.
    thinnest: float = 14.0  # A region that is longer than this many widths is a streak.
    edge: tuple[float, float] = (0.7, 1.5)  # A point comes to count as on an edge between these saliences.
    least_support: float = 0.6  # This share of a line must run along edges. Objects have 0.8 or more.
    same_region: float = 0.12  # Two regions are one if their places and extents agree within this share of their size.
    margin: int = 4  # This many pixels round a region show its background.
    # A pixel becomes a hole as its difference from the region's colour grows between these shares of the contrast.
    hole: tuple[float, float] = (0.35, 0.65)
    hole_shares: tuple[float, float] = (0.03, 0.8)  # Holes are tried if they take a share of the area between these.


SETTINGS = Settings()

_FRACTION_BITS = 3


class Outline(NamedTuple):
    points: Array
    """The points are in the image's pixels."""
    support: float
    """The share of it that runs along edges."""
    octave: int
    """That it was traced in."""


def salient_outlines(area: Area, count: int) -> list[Outline]:
    """The best so many, without their near copies."""
    found = [each for lines in area.lines for each in _outlines(lines)]
    if not found:
        return []
    outlines, marks = zip(*found, strict=True)
    x, y, size, spread, prominence = np.array(marks).T
    taken: list[int] = []
    for row in np.argsort(-prominence, kind="stable").tolist():
        gaps = np.abs([each[taken] - each[row] for each in (x, y, size, spread)]).max(0, initial=0)
        if (gaps > SETTINGS.same_region * size[row]).all():
            taken.append(row)
            if len(taken) == count:
                break
    return [outlines[row] for row in taken]


def _outlines(lines: Lines) -> list[tuple[Outline, tuple[float, ...]]]:
    """Return each outline with its centre, the root of its area, its spread and its prominence."""
    if len(lines.starts) < 2:
        return []
    area, x, y, xx, xy, yy, _ = line_moments(lines.points, lines.starts).T
    lengths, saliences, pixel = np.diff(lines.starts), lines.points[:, 2], float(lines.to_image[0, 0])
    support = np.add.reduceat(np.interp(saliences, SETTINGS.edge, (0, 1)), lines.starts[:-1]) / lengths
    is_whole = np.minimum.reduceat(saliences, lines.starts[:-1]) >= 0
    is_plump = (xx + yy > 0) & ((xx + yy) ** 2 < SETTINGS.thinnest**2 * (xx * yy - xy * xy))
    good = (
        (lengths >= SETTINGS.least_points) & (lengths <= SETTINGS.most_points) & (np.abs(area) >= SETTINGS.least_area)
    )
    rows = np.flatnonzero(good & is_whole & is_plump & (support > SETTINGS.least_support))
    size = pixel * np.sqrt(np.abs(area[rows]))
    marks = np.c_[project(lines.to_image, np.c_[x, y][rows]), size, 2.5 * pixel * np.sqrt((xx + yy)[rows])]
    prominences = support[rows] ** 4 * np.log(lengths[rows] * pixel / 20)
    return [
        (
            Outline(project(lines.to_image, lines.points[first:last, :2].astype(float)), own, int(np.log2(pixel))),
            (*mark, prominence),
        )
        for first, last, own, mark, prominence in zip(
            lines.starts[rows], lines.starts[rows + 1], support[rows].tolist(), marks.tolist(), prominences, strict=True
        )
    ]


def cut_out(outline: Outline, pyramid: Pyramid, may_have_holes: bool) -> list[tuple[Foreground, float]]:
    """What it encloses, as if on a plain background; and perhaps the same with holes where another colour shows.

    Each comes with its unevenness: the spread of its colours, over the contrast across its outline.
    """
    pixel, channels = 2.0**outline.octave, pyramid.channels(outline.octave)[..., :3]
    low = (outline.points.min(0) / pixel - SETTINGS.margin).clip(0).astype(int)
    points = outline.points / pixel - low
    colours = channels[low[1] :, low[0] :][
        : int(points[:, 1].max()) + SETTINGS.margin, : int(points[:, 0].max()) + SETTINGS.margin
    ]
    fine = np.zeros(2 * np.array(colours.shape[:2]), np.uint8)
    cv2.fillPoly(fine, [np.rint((2 * points + 0.5) * 2**_FRACTION_BITS).astype(np.int32)], 255, shift=_FRACTION_BITS)
    cover = cv2.resize(fine, colours.shape[1::-1], interpolation=cv2.INTER_AREA) / np.float32(255)
    inside = (cover > 0.5).view(np.uint8)
    core, around = cv2.erode(inside, None) > 0, cv2.dilate(inside, None, iterations=2) > cv2.dilate(inside, None)
    if not (core.any() and around.any()):
        return []
    own = np.median(colours[core > cv2.erode(inside, None, iterations=3)], 0)
    distances = np.linalg.norm(colours - own, axis=2)
    contrast = float(np.median(distances[around])) + 1e-3
    shade = colours[..., 0] - np.median(colours[around, 0])
    covers = [cover]
    holes = np.interp(distances / contrast, SETTINGS.hole, (0, 1)).astype(np.float32) * core
    if may_have_holes and SETTINGS.hole_shares[0] < holes.sum() / cover.sum() < SETTINGS.hole_shares[1]:
        covers.append(cover * (1 - holes))
    return [
        (
            Foreground(each * contrast, each * shade, zoom(pixel, low * pixel), "paper"),
            float(np.average(distances, weights=each * core + 1e-9)) / contrast,
        )
        for each in covers
    ]
