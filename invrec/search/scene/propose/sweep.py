"""Poses from a dense sweep: every place, and every turn and size that a narrow ``scale_range`` allows.

Otherwise only the template's own size and turn are swept, which is the likeliest pose under any group. The score is the
share of its edge points whose direction the image has within a pixel. As in LINE-2D, the image becomes one plane of
responses for each direction, so that a score map is a sum of shifted planes.
"""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from invrec.geometry.compiled import inlined, kernel
from invrec.geometry.matrices import FLIP, Array, turn, zoom
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, RELIABILITY, X, Y
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.pyramid import FULL_SALIENCE, Pyramid

_WIDEST_SWEPT = 1.35  # the ratio of the ends of a scale_range whose sizes are all swept
_STEP = 1.8  # pixels by which the rim moves from one turn or size to the next
_SECTORS = 8  # of a full turn. Each has its own peaks, since a coarse octave cannot tell a screw's head from its tip
_DIRECTIONS = 16
_GROUP, _POINTS, _FULL_RESPONSE = 8, 64, 31  # a group of full responses fits a byte
_WIDEST_COSINE = 0.55  # of the doubled angle: directions 28 degrees apart do not agree at all
_CLEAR_EDGE = 0.4  # of `FULL_SALIENCE`, from which an edge responds in full
_LEEWAY = 0.5  # points, times the root of their number, by which the first few may fall short of the least score
_CHUNK = 256  # places that are scored together
_BAND = 1_000_000  # pixels whose planes are held at a time
_RELIABLE = 0.3  # points with less reliability may not show
_LEAST_SCORE, _LEAST_SCORE_IF_WIDE = 0.65, 0.8
"""The second holds where other proposers cover the other poses, and only near copies are left to the sweep."""


class _Plan(NamedTuple):
    """The poses of one template, in one octave."""

    template: int
    linear: Array
    """Their 3 x 3 matrices, without a shift."""
    features: Array
    """(poses, points, 3): each point's x and y in the octave, and its direction."""
    sectors: Array
    """Where each sector's poses begin, and where the last one's end."""


class Sweep:
    def __init__(self, gallery: Gallery) -> None:
        self._gallery = gallery
        low, high = gallery.allowed.scale_range or (0, np.inf)
        self.is_complete = high <= _WIDEST_SWEPT * low
        """Whether it covers all the turns and sizes that are allowed."""

    def propose(self, pyramid: Pyramid) -> Candidates:
        """The local maxima of each template's score, which is their merit."""
        found, least = [Candidates.none()], _LEAST_SCORE if self.is_complete else _LEAST_SCORE_IF_WIDE
        for octave, plans in self._plans.items():
            if octave >= pyramid.n_octaves:
                continue
            directions = pyramid.directions(octave)
            margin = 2 * (max(int(np.abs(plan.features[..., :2]).max()) for plan in plans) // 2 + 2)
            rows = 2 * max(_BAND // (2 * directions.shape[1]), margin)
            for top in range(0, len(directions), rows):
                planes = _response_planes(directions, top, min(rows, len(directions) - top), margin)
                for plan in plans:
                    pose, x, y, score = _peaks(planes, margin // 2, plan.features, plan.sectors, least).T
                    poses = zoom(np.ones(len(x)), np.c_[x, y + top] * 2.0**octave) @ plan.linear[pose.astype(int)]
                    found.append(Candidates.of(np.full(len(x), plan.template), poses, merits=score))
        return Candidates.joined(found)

    @cached_property
    def _plans(self) -> dict[int, list[_Plan]]:
        plans = defaultdict(list)
        gallery, (low, high) = self._gallery, self._gallery.allowed.scale_range or (0, np.inf)
        for template, radius in enumerate(gallery.radii.tolist()):
            if not self.is_complete and not low <= 1 <= high:
                break
            smallest, largest = (low * radius, high * radius) if self.is_complete else (radius, radius)
            octave = max(int(np.log2(np.sqrt(smallest * largest) / gallery.coarsest[template])), 0)
            if plan := self._plan(template, smallest, largest, 2.0**octave):
                plans[octave].append(plan)
        return plans

    def _plan(self, template: int, smallest: float, largest: float, pixel: float) -> _Plan | None:
        edges, allowed = self._gallery.edges, self._gallery.allowed
        count = int(np.ceil((largest - smallest) / pixel / _STEP)) | 1  # odd, so that the middle is among them
        radii = np.geomspace(smallest, largest, 2 * count + 1)[1::2]
        size = int(np.abs(np.log(edges.radii[template] * pixel / radii[count // 2])).argmin())
        points = edges.points[slice(*edges.spans[template, size])]
        points = points[points[:, RELIABILITY] > _RELIABLE][:_POINTS]
        if not len(points):
            return None
        points = points[np.arange(-(-len(points) // _GROUP) * _GROUP) % len(points)]
        flips, turns = [np.eye(3)], [np.zeros(1)]
        if self.is_complete:
            flips += [FLIP] * allowed.mirror
            turns = _turns(np.radians(allowed.max_rotation), _STEP * pixel / largest)
        sectors = [(zoom(radii)[:, None] @ turn(each) @ flip).reshape(-1, 3, 3) for flip in flips for each in turns]
        linear = np.concatenate(sectors)
        places, normals = (
            points[:, columns] @ linear[:, :2, :2].swapaxes(1, 2) for columns in ([X, Y], [NORMAL_X, NORMAL_Y])
        )
        directions = np.rint(np.arctan2(normals[..., 1], normals[..., 0]) * _DIRECTIONS / np.pi) % _DIRECTIONS
        features = np.dstack([np.rint(places / pixel), directions]).astype(np.int16)
        return _Plan(template, linear, features, np.cumsum([0, *map(len, sectors)]))


def _turns(limit: float, step: float) -> list[Array]:
    """The turns up to ``limit`` either way, by sectors. They include the quarter turns, as drawings have them."""
    count = _SECTORS * int(np.ceil(2 * np.pi / step / _SECTORS))
    steps = np.arange(-count // 2, count // 2)
    steps = steps[np.abs(steps) <= limit * count / (2 * np.pi) + 0.5]
    sectors = np.floor(steps * _SECTORS / count + 0.5) % _SECTORS
    return [(steps[sectors == each] * 2 * np.pi / count).clip(-limit, limit) for each in np.unique(sectors)]


def _response_planes(directions: Array, top: int, rows: int, margin: int) -> Array:
    """For a band of rows, with a margin: (direction, y % 2, x % 2, y // 2, x // 2).

    Split so, the places on a grid of two pixels that a point is added to lie side by side in memory.
    """
    height, width = directions.shape[:2]
    first, last = max(top - margin, 0), min(top + rows + margin, height)
    shape = (rows + rows % 2 + 2 * margin, width + width % 2 + 2 * margin)
    spare = 1 + _CHUNK // (shape[0] * shape[1])  # the last chunk reads on past the last direction
    planes = np.zeros((_DIRECTIONS + spare, 2, 2, shape[0] // 2, shape[1] // 2), np.uint8)
    unit, plane = _unit_directions(directions[first:last]), np.zeros(shape, np.uint8)
    for direction in range(_DIRECTIONS):
        _respond(unit, 2 * np.pi * direction / _DIRECTIONS, plane, first - top + margin, margin)
        _split(cv2.dilate(plane, None), planes[direction])
    return planes


@kernel
def _unit_directions(directions: Array) -> Array:
    """Three planes: the doubled direction, and the length of that vector, which is 1 for a clear edge."""
    unit = np.empty((3, directions.shape[0], directions.shape[1]), np.float32)
    for y in range(directions.shape[0]):
        for x in range(directions.shape[1]):
            gain = np.float32(1) / max(np.float32(directions[y, x, 2]), np.float32(_CLEAR_EDGE * FULL_SALIENCE))
            for c in range(3):
                unit[c, y, x] = directions[y, x, c] * gain
    return unit


@kernel
def _respond(unit: Array, doubled: float, plane: Array, top: int, left: int) -> None:
    gain = (_FULL_RESPONSE + 0.9) / (1 - _WIDEST_COSINE)
    a, b, c = np.float32(gain * np.cos(doubled)), np.float32(gain * np.sin(doubled)), np.float32(gain * _WIDEST_COSINE)
    for y in range(unit.shape[1]):
        cos, sin, length, row = unit[0, y], unit[1, y], unit[2, y], plane[top + y, left:]
        for x in range(len(cos)):
            row[x] = min(max(np.int32(a * cos[x] + b * sin[x] - c * length[x]), np.int32(0)), np.int32(_FULL_RESPONSE))


@kernel
def _split(plane: Array, parts: Array) -> None:
    for y in range(plane.shape[0]):
        row, even, odd = plane[y], parts[y & 1, 0, y >> 1], parts[y & 1, 1, y >> 1]
        for x in range(len(even)):
            even[x], odd[x] = row[2 * x], row[2 * x + 1]


@inlined
def _add_group(flat: Array, start: int, offsets: Array, first: int, total: Array) -> np.uint16:
    """Add the responses of one group of points to a chunk's ``total``, and return the greatest total."""
    a, b, c, d = (
        np.uint64(start + offsets[first]),
        np.uint64(start + offsets[first + 1]),
        np.uint64(start + offsets[first + 2]),
        np.uint64(start + offsets[first + 3]),
    )
    e, f, g, h = (
        np.uint64(start + offsets[first + 4]),
        np.uint64(start + offsets[first + 5]),
        np.uint64(start + offsets[first + 6]),
        np.uint64(start + offsets[first + 7]),
    )
    top = np.uint16(0)
    for k in range(np.uint64(len(total))):  # unsigned indices need no wraparound, so the loop vectorizes
        half = np.uint8(flat[a + k] + flat[b + k] + flat[c + k] + flat[d + k])
        value = np.uint16(total[k] + np.uint8(half + flat[e + k] + flat[f + k] + flat[g + k] + flat[h + k]))
        total[k], top = value, max(top, value)
    return top


@kernel
def _peaks(planes: Array, margin: int, features: Array, sectors: Array, least: float) -> Array:
    """Each sector's local maxima that score ``least``: the pose's number, x, y and the score."""
    height, width, flat, count = planes.shape[3], planes.shape[4], planes.ravel(), features.shape[1]
    offsets = np.empty(features.shape[:2], np.int64)
    for pose in range(len(features)):
        for i in range(count):
            x, y, direction = features[pose, i, 0], features[pose, i, 1], features[pose, i, 2]
            offsets[pose, i] = ((4 * direction + 2 * (y & 1) + (x & 1)) * height + (y >> 1)) * width + (x >> 1)
    # After each group, the total below which a place will hardly reach the least score.
    taken = np.arange(_GROUP, count + 1, _GROUP)
    needed = _FULL_RESPONSE * (least * taken - _LEEWAY * np.sqrt(taken * (1 - taken / count)))
    first, last = margin * width + margin, (height - margin) * width - margin
    scores, poses = np.zeros(height * width + _CHUNK, np.uint16), np.zeros(height * width + _CHUNK, np.uint16)
    total, peaks = np.empty(_CHUNK, np.uint16), [(0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    for sector in range(len(sectors) - 1):
        reached = [0 for _ in range(0)]
        for start in range(first, last, _CHUNK):
            for pose in range(sectors[sector], sectors[sector + 1]):
                total[:], own = 0, offsets[pose]
                for group in range(len(needed)):
                    if _add_group(flat, start, own, group * _GROUP, total) < needed[group]:
                        break
                else:
                    best, best_pose = scores[start : start + _CHUNK], poses[start : start + _CHUNK]
                    for k in range(len(total)):
                        best_pose[k] = np.uint16(pose - sectors[sector]) if total[k] > best[k] else best_pose[k]
                        best[k] = max(total[k], best[k])
                    if not reached or reached[-1] != start:
                        reached.append(start)
        for start in reached:
            for i in range(start, min(start + _CHUNK, last)):
                here = scores[i]
                if here < needed[-1] or here <= scores[i - 1] or here < scores[i + 1]:
                    continue
                above = max(scores[i - width - 1], scores[i - width], scores[i - width + 1])
                below = max(scores[i + width - 1], scores[i + width], scores[i + width + 1])
                if here > above and here >= below and margin <= i % width < width - margin:
                    x, y = 2.0 * (i % width - margin), 2.0 * (i // width - margin)
                    peaks.append((float(sectors[sector] + poses[i]), x, y, here / (_FULL_RESPONSE * count)))
        for start in reached:
            scores[start : start + _CHUNK] = 0
    return np.array(peaks).reshape(-1, 4) if len(peaks) else np.empty((0, 4))
