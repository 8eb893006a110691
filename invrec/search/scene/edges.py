"""The examples as edge points, at each size that they may be seen at."""

from typing import NamedTuple

import numpy as np

from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import Array, project
from invrec.search.scene.pyramid import Pyramid
from invrec.search.scene.template import Template


class Settings(NamedTuple):
    # The information of a missing point counts to this power, so a line is missed more than it would have told.
    missed_information_power: float = 0.7
    # A tiny example is enlarged to this, so that a large view of it is read in some detail:
    least_top_radius: float = 28.0
    smallest_radius: float = 6.0  # An example with a smaller radius in pixels has no shape.
    spacing: float = 2.0  # Points lie this many pixels apart. Closer ones would measure the same pixels again.
    faintest: float = 0.2  # An edge needs this share of the strength of its example's strong edges.
    firm: float = 0.55  # From this share on, an edge is sure to show.
    faintest_ridge: float = 0.05  # Ridges below this share of the strongest gradient are not traced.
    strong: float = 0.9  # This quantile of the strengths stands for an example's strong edges.
    strong_outline: float = 0.7  # This quantile does so on the outline, which is more even.
    opacity_share: float = 0.45  # An edge is on the outline if opacity makes up this share of its change.
    on_object: float = 0.7  # An inner edge is clear of the background from this opacity.
    # In a crop it needs this opacity, since whatever lies beyond the border moves nearer edges.
    within_crop: float = 0.85
    # Points keep at least this share of the spacing apart, which makes the spacing their mean gap.
    least_gap: float = 0.72
    # Two normals must have this cosine, since over a longer arc a round thing need not be a circle.
    same_way: float = 0.7
    on_course: float = 0.6  # A point within this many pixels of another's line or circle is no surprise.
    normal_noise: float = 0.02  # A normal is off by this many radians, which moves a distant point off its line.
    course_reach: float = 40.0  # Lines and circles in photographs keep their course for this many pixels.


SETTINGS = Settings()

X, Y, NORMAL_X, NORMAL_Y, INFORMATION, IF_SEEN, IF_MISSED, SPACING, OUTER, RELIABILITY, COLOUR_STEP = range(11)
"""The columns of `Edges.points`.

The place is in unit coordinates. The normal points out of the object, or else to the brighter side. SPACING is the
length of edge that a point stands for, in pixels, and INFORMATION how much of that does not follow from its neighbours.
IF_SEEN and IF_MISSED are what it then counts for and against a pose. OUTER is 1 on the outline. RELIABILITY, from 0 to
1, is how surely the edge will show. COLOUR_STEP is the first of three: the unit change of colour.
"""

INFORMATION_POWER = 0.8
"""Below 1, since a long line that agrees is still worth more than a short one."""

SIZES = 9  # An example's edges are kept at this many sizes, from the largest radius down to 9 pixels.
SIZE_STEP = np.sqrt(2)
LARGEST_RADIUS = 140.0  # A larger radius in pixels would give too many edges to use.
MOST_POINTS = 600  # One size has at most this many points, which bounds the cost of measuring.


class Edges(NamedTuple):
    points: Array
    """The points are (n, 13) float32. Within a size their order is random, so the first few are a fair sample."""
    spans: Array
    """The spans, (examples, SIZES, 2), say where each size's points begin and end. The largest size is first."""
    radii: Array
    """The radii, (examples, SIZES), give the object's radius in pixels at each size."""

    @classmethod
    def of(cls, template: Template) -> "Edges":
        doublings = np.ceil(np.log(SETTINGS.least_top_radius / template.radius) / np.log(SIZE_STEP)).clip(0)
        top = min(template.radius * SIZE_STEP**doublings, LARGEST_RADIUS)
        radii = top / SIZE_STEP ** np.arange(SIZES)
        sizes = [_points(template, radius) for radius in radii[radii >= SETTINGS.smallest_radius]]
        ends, rows = np.cumsum([len(points) for points in sizes]), np.arange(SIZES).clip(0, len(sizes) - 1)
        return cls(np.concatenate(sizes), np.c_[np.r_[0, ends[:-1]], ends][None, rows], radii[None, rows])


def _ridges_of(channels: Array) -> tuple[Array, Array]:
    """Return the `_ridges` of a rendering, and its smoothed opacity."""
    pyramid = Pyramid(channels, 1)
    smooth, magnitudes = pyramid.channels(0), pyramid.magnitudes[0]
    opacity = smooth[..., 3] / channels[..., 3].max()
    return _ridges(smooth, magnitudes, SETTINGS.faintest_ridge * magnitudes.max()), opacity


def _points(template: Template, radius: float) -> Array:
    channels, to_unit = template.rendered(radius)
    ridges, opacity = _ridges_of(channels)
    if template.is_whole:  # The border must not hide the edges beside it, which in a tight crop are the object's.
        border = ridges[np.abs(ridges[:, 7]) > SETTINGS.opacity_share * np.linalg.norm(ridges[:, 4:], axis=1)]
        channels[..., 3] = 1
        ridges = np.r_[_ridges_of(channels)[0], border[: 0 if template.is_crop else None]]
    change, strength = ridges[:, 4:], np.linalg.norm(ridges[:, 4:], axis=1)
    x, y = np.rint(ridges[:, :2]).astype(int).T
    outer = np.abs(change[:, 3]) > SETTINGS.opacity_share * strength
    real = outer | (opacity[y, x] > (SETTINGS.within_crop if template.is_whole else SETTINGS.on_object))
    real &= template.required(to_unit, opacity.shape)[y, x] > 0.5
    strong = np.quantile(strength[real], SETTINGS.strong) if real.any() else 1.0
    strong = max(strong, np.quantile(strength[outer], SETTINGS.strong_outline)) if outer.any() else strong
    kept = np.flatnonzero(real & (strength > SETTINGS.faintest * strong))
    kept, spacing = _spaced(ridges[:, :2], kept[np.argsort(-(strength + 1e3 * outer)[kept], kind="stable")])
    kept = np.random.default_rng(0).permutation(kept)
    ridges, change, strength, outer = ridges[kept], change[kept], strength[kept], outer[kept]
    sign = np.where(np.where(outer, -change[:, 3], change[:, 0]) < 0, -1, 1)[:, None]
    points = np.zeros((len(kept), COLOUR_STEP + 3), np.float32)
    points[:, [X, Y]], points[:, [NORMAL_X, NORMAL_Y]] = project(to_unit, ridges[:, :2]), sign * ridges[:, 2:4]
    points[:, SPACING], points[:, OUTER] = spacing, outer
    points[:, INFORMATION] = 1 / _redundancy(np.ascontiguousarray(ridges[:, :4]))
    # The border of a whole image is an edge on a cover, and none in a crop.
    points[:, RELIABILITY] = np.minimum(strength / (SETTINGS.firm * strong), 1) * ~(outer & template.is_whole)
    points[:, IF_SEEN] = points[:, INFORMATION] ** INFORMATION_POWER
    points[:, IF_MISSED] = points[:, INFORMATION] ** SETTINGS.missed_information_power * points[:, RELIABILITY]
    points[:, COLOUR_STEP:] = sign * change[:, :3] / (np.linalg.norm(change[:, :3], axis=1, keepdims=True) + 1e-9)
    points[outer, COLOUR_STEP:] = 0
    return points


def _spaced(places: Array, order: Array) -> tuple[Array, float]:
    """Keep the points in ``order`` that are not too near an earlier one. Return the mean gap that this leaves too."""
    spacing = SETTINGS.spacing
    while True:
        kept = order[_apart(np.ascontiguousarray(places[order]), SETTINGS.least_gap * spacing)]
        if len(kept) <= MOST_POINTS:
            return kept, spacing
        spacing *= max(1.1, (len(kept) / MOST_POINTS) ** 0.6)


@kernel
def _apart(places: Array, gap: float) -> Array:
    kept, count = np.zeros(len(places), np.bool_), 0
    x, y = np.empty(len(places), np.float32), np.empty(len(places), np.float32)
    for i in range(len(places)):
        near = 0
        for j in range(count):
            near += (x[j] - places[i, 0]) ** 2 + (y[j] - places[i, 1]) ** 2 < np.float32(gap * gap)
        if not near:
            kept[i], x[count], y[count] = True, places[i, 0], places[i, 1]
            count += 1
    return kept


@kernel
def _ridges(channels: Array, magnitude: Array, least: float) -> Array:
    """Where the gradient peaks across an edge: x, y, the unit normal, and the change of each channel along that."""
    height, width = magnitude.shape
    found, count = np.empty((height * width // 2, 8), np.float32), 0
    for y in range(2, height - 2):
        for x in range(2, width - 2):
            if magnitude[y, x] <= least:
                continue
            xx = yy = xy = 0.0
            for c in range(4):
                across = channels[y, x + 1, c] - channels[y, x - 1, c]
                down = channels[y + 1, x, c] - channels[y - 1, x, c]
                xx, yy, xy = xx + across * across, yy + down * down, xy + across * down
            dx, dy = (1, 0) if xx > yy else (0, 1)
            before, here, after = magnitude[y - dy, x - dx], magnitude[y, x], magnitude[y + dy, x + dx]
            if here <= before or here < after or count == len(found):
                continue
            before, here, after = np.log(before + 1e-6), np.log(here), np.log(after + 1e-6)
            offset, angle = (before - after) / (2 * (before + after - 2 * here) - 1e-9), np.arctan2(2 * xy, xx - yy) / 2
            row = found[count]
            row[0], row[1], row[2], row[3] = x + offset * dx, y + offset * dy, np.cos(angle), np.sin(angle)
            for c in range(4):
                across = channels[y, x + 1, c] - channels[y, x - 1, c]
                down = channels[y + 1, x, c] - channels[y - 1, x, c]
                row[4 + c] = (across * row[2] + down * row[3]) / 2
            count += 1
    return found[:count]


@kernel
def _redundancy(points: Array) -> Array:
    """Count, for each point, how many lie on one line or circle with it, itself included.

    Photographs are full of lines and round things, so such points agree with an image together or not at all.
    """
    redundancy = np.ones(len(points), np.float32)
    for i in range(len(points)):
        for j in range(i):
            dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            first, second = dx * points[i, 2] + dy * points[i, 3], dx * points[j, 2] + dy * points[j, 3]
            alike = points[i, 2] * points[j, 2] + points[i, 3] * points[j, 3]
            squared = dx * dx + dy * dy
            off = (first + second if alike > 0 else first - second) / 2
            miss = off * off / (SETTINGS.on_course**2 + SETTINGS.normal_noise**2 * squared)
            if miss < 4 and abs(alike) > SETTINGS.same_way:
                together = (1 - miss / 4) ** 2 / (1 + squared / SETTINGS.course_reach**2)
                redundancy[i] += together
                redundancy[j] += together
    return redundancy
