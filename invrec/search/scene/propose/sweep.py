"""Poses from a dense sweep: every place and rotation, at as many sizes of a ``scale_range`` as are affordable.

The template is also swept upright at a screen's usual zooms, which are its likeliest poses. The score is the
share of its edge points whose direction the image has within a pixel. As in LINE-2D, the image becomes one plane of
responses for each direction, so that a score map is a sum of shifted planes.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from invrec.base.threads import threaded
from invrec.geometry.compiled import helper, inlined, kernel
from invrec.geometry.matrices import FLIP, Array, rotation_matrix, zoom
from invrec.search.base import Request
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, OUTER, RELIABILITY, X, Y
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.pyramid import FULL_SALIENCE, Pyramid
from invrec.search.scene.scene import SMALLEST_RADIUS
from invrec.search.views_allowed import ZOOMS


class Settings(NamedTuple):
    # The ratio of the sizes that are swept at every rotation. Fewer rotations leave time for more sizes:
    widest_swept: float = 1.35
    least_rotation: float = 10.0  # Degrees either way that even an upright sweep costs as much as.
    widest_plan: float = 1.42  # The ratio of the sizes that are swept in one octave.
    # Edges move by this many pixels from one rotation or size to the next. The planes are spread by as much.
    step: float = 1.8
    most_points_hold: float = 0.85  # This share of the edge points moves no further than that.
    # The step assumes at least this share of the rim's move, since a few points may be all that tells two rotations
    # apart.
    least_move: float = 0.3
    # The rotations form this many sectors with their own peaks, since a coarse octave cannot tell a screw's head from
    # its tip.
    sectors: int = 8
    # There are this many planes of directions. Neighbouring ones overlap, so more would gain nothing.
    directions: int = 16
    group: int = 8  # The full responses of this many points still fit a byte.
    points: int = 64  # A template is swept with this many points. More would hardly sharpen the peaks.
    full_response: int = 31  # One point adds at most this much.
    # Angles within this many 256ths of 180 degrees respond in full. Each further one costs a unit, so 29 degrees cost
    # all.
    same_angle: int = 10
    arctangent: tuple[float, float] = (39.6, 7.7)  # In those units, the arctangent of r is about (a - b r^2) r.
    # Points beyond the image's border get this response, so that an object which is half in view can be proposed.
    unseen_response: int = 16
    clear_edge: float = 0.4  # An edge responds in full from this share of `FULL_SALIENCE`.
    # Points, times the root of their number, by which the first few may fall short of the least score:
    leeway: float = 0.5
    chunk: int = 256  # This many places are scored together.
    # The planes of this many pixels are held at a time, so that they stay in the processor's cache.
    band: int = 250_000
    reliable: float = 0.3  # Points with less reliability may not show in the image, and are left out.
    least_score: float = 0.6  # A worn part keeps this score.


SETTINGS = Settings()

_MOST_MISSING = 1  # Octaves. An object that needs more beyond the image's coarsest is larger than the image.

STRONG_SCORE = 0.8
"""Clear copies score 0.85 or more. Weaker peaks are left out where only such copies are wanted of the sweep."""


class _Band(NamedTuple):
    """A range of one template's radii, in the image's pixels, that is swept in one octave."""

    template: int
    smallest: float
    largest: float
    is_upright: bool


class _Plan(NamedTuple):
    """The poses of one template, in one octave."""

    template: int
    linear: Array
    """Their 3 x 3 matrices, without a shift."""
    features: Array
    """The features are (poses, points, 3): each point's x and y in the octave, and its direction."""
    sectors: Array
    """Where each sector's poses begin, and where the last one's end."""
    reach: Array
    """The furthest that a point lies from the centre, along x and along y."""
    radius: float
    """The largest, in the image's pixels."""


class Sweep:
    def __init__(self, gallery: Gallery) -> None:
        self._gallery, self._planned = gallery, dict[tuple[_Band, int], _Plan | None]()
        low, high = gallery.allowed.scale_range or (0, np.inf)
        self._scales = _affordable(low, high, gallery.allowed.max_rotation) if 0 < low <= high < np.inf else None
        self.is_complete = self._scales == (low, high)
        """Whether it covers every rotation and size that is allowed."""
        self.is_dense = self.is_complete or (self._scales is not None and not gallery.allowed.whiten)
        """Whether it offers weak peaks too. Where the size is open, a weak one could be stretched to fit anything."""

    @cached_property
    def finest_octave(self) -> int:
        return min(self._plans(np.inf), default=0)

    def propose(self, pyramid: Pyramid, request: Request) -> Candidates:
        """The local maxima of each template's score, which is their quick score, in and near the request's region."""
        found: list[tuple[Array, ...]] = [(np.empty(0, int), np.empty((0, 3, 3)), np.empty(0))]
        least = SETTINGS.least_score if self.is_dense else STRONG_SCORE
        for octave, plans in self._plans(pyramid.n_octaves - 1).items():
            words: Array = pyramid.directions(octave).view(np.uint32).reshape(pyramid.magnitudes[octave].shape)
            margins = 2 * (np.max([plan.reach for plan in plans], 0) // 2 + 2)
            box = request.window(max(plan.radius for plan in plans)) / 2**octave + (0, 0, 2, 2)
            left, first, right, last = np.minimum(box.clip(0) // 2 * 2, words.shape[::-1] * 2).astype(int).tolist()
            rows = 2 * max(SETTINGS.band // (2 * max(right - left, 1)), 2 * margins[1])
            for top in range(first, last, rows) if left < right else ():
                planes = _response_planes(_quantized(words, left, top, right, min(top + rows, last), margins))
                every = threaded(partial(_peaks_of, planes, margins // 2, least), plans)
                for plan, peaks in zip(plans, every, strict=True):
                    poses = plan.linear[peaks[:, 0].astype(int)]
                    poses[:, :2, 2] = (peaks[:, 1:3] + (left, top)) * 2.0**octave
                    found.append((np.full(len(peaks), plan.template), poses, peaks[:, 3]))
        templates, poses, scores = map(np.concatenate, zip(*found, strict=True))
        return Candidates.of(templates, poses, quick_scores=scores).wanted_by(request)

    def _plans(self, coarsest: float) -> dict[int, list[_Plan]]:
        """Return the plans by octave. An object that fills the image is read in the ``coarsest`` that the image has."""
        plans = defaultdict(list)
        for band, octave in self._octaves.items():
            if octave > coarsest + _MOST_MISSING:
                continue
            if (key := (band, int(min(octave, coarsest)))) not in self._planned:
                self._planned[key] = self._plan(*band, 2.0 ** key[1])
            if plan := self._planned[key]:
                plans[key[1]].append(plan)
        return plans

    @cached_property
    def _octaves(self) -> dict[_Band, int]:
        """Each band is swept in the coarsest octave that keeps its template's shape."""
        octaves = {}
        for template, radius in enumerate(self._gallery.radii.tolist()):
            for low, high, is_upright in self._bands(template):
                if high * radius < SMALLEST_RADIUS:
                    continue
                octave = int(np.log2(np.sqrt(low * high) * radius / self._gallery.coarsest[template]))
                octaves[_Band(template, low * radius, high * radius, is_upright)] = max(octave, 0)
        return octaves

    def _bands(self, template: int) -> Iterator[tuple[float, float, bool]]:
        """The ranges of scales at which a template is swept, and whether only upright."""
        gallery, (low, high) = self._gallery, self._scales or (np.inf, np.inf)
        if self._scales:
            count = max(int(np.ceil(np.log(high / low) / np.log(SETTINGS.widest_plan))), 1)
            yield from ((first, last, False) for first, last in pairwise(np.geomspace(low, high, count + 1)))
        for scale in ZOOMS if gallery.is_whole[template] or gallery.is_masked_picture[template] else (1.0,):
            if gallery.allowed.admits_scale(scale) and not low <= scale <= high:
                yield scale, scale, True

    def _plan(self, template: int, smallest: float, largest: float, is_upright: bool, pixel: float) -> _Plan | None:
        edges, allowed = self._gallery.edges, self._gallery.allowed
        size = int(np.abs(np.log(edges.radii[template] * pixel / np.sqrt(smallest * largest))).argmin())
        points = edges.points[slice(*edges.spans[template, size])]
        points = points[points[:, RELIABILITY] > SETTINGS.reliable]
        # A mask may only mark a part of a picture, whose outline then shows nowhere.
        is_inner = points[:, OUTER] == 0
        points = (
            points[is_inner]
            if self._gallery.is_masked_picture[template] and is_inner.sum() >= SETTINGS.group
            else points
        )[: SETTINGS.points]
        if not len(points):
            return None
        points = points[np.arange(-(-len(points) // SETTINGS.group) * SETTINGS.group) % len(points)]
        x, y, normal_x, normal_y = points[:, [X, Y, NORMAL_X, NORMAL_Y]].T
        # Only a move across an edge shows, so a screw needs few sizes, and a washer few rotations.
        moves = np.abs([x * normal_x + y * normal_y, x * normal_y - y * normal_x])
        by_size, by_rotation = np.quantile(moves, SETTINGS.most_points_hold, 1).clip(SETTINGS.least_move) / pixel
        # An odd count, so that the middle size is among them.
        count = int(np.ceil((largest - smallest) * by_size / SETTINGS.step)) | 1
        radii = np.geomspace(smallest, largest, 2 * count + 1)[1::2]
        flips, rotations = [np.eye(3)], [np.zeros(1)]
        if not is_upright:
            flips += [FLIP] * allowed.mirror
            rotations = _rotations(np.radians(allowed.max_rotation), SETTINGS.step / (by_rotation * largest))
        sectors = [
            (zoom(radii)[:, None] @ rotation_matrix(each) @ flip).reshape(-1, 3, 3)
            for flip in flips
            for each in rotations
        ]
        linear = np.concatenate(sectors)
        places, normals = (
            points[:, columns] @ linear[:, :2, :2].swapaxes(1, 2) for columns in ([X, Y], [NORMAL_X, NORMAL_Y])
        )
        angles = np.arctan2(normals[..., 1], normals[..., 0])
        directions = np.rint(angles * SETTINGS.directions / np.pi) % SETTINGS.directions
        features = np.dstack([np.rint(places / pixel), directions]).astype(np.int16)
        reach = np.abs(features[..., :2]).max((0, 1)).astype(int)
        return _Plan(template, linear, features, np.cumsum([0, *map(len, sectors)]), reach, largest)


def _peaks_of(planes: Array, margins: Array, least: float, plan: _Plan) -> Array:
    return _peaks(planes, margins, plan.features, plan.sectors, least)


def _affordable(low: float, high: float, max_rotation: float) -> tuple[float, float]:
    """The part of a range of scales that is swept. It lies as near to the example's own size as it can."""
    ratio = SETTINGS.widest_swept ** (180 / max(max_rotation, SETTINGS.least_rotation))
    if high <= ratio * low:
        return low, high
    start = min(max(ratio**-0.5, low), high / ratio)
    return start, start * ratio


def _rotations(limit: float, step: float) -> list[Array]:
    """The rotations up to ``limit`` either way, by sectors. They include the quarter turns, which drawings have."""
    count = SETTINGS.sectors * int(np.ceil(2 * np.pi / step / SETTINGS.sectors))
    steps = np.arange(-count // 2, count // 2)
    steps = steps[np.abs(steps) <= limit * count / (2 * np.pi) + 0.5]
    sectors = np.floor(steps * SETTINGS.sectors / count + 0.5) % SETTINGS.sectors
    return [(steps[sectors == each] * 2 * np.pi / count).clip(-limit, limit) for each in np.unique(sectors)]


@kernel
def _quantized(words: Array, left: int, top: int, right: int, bottom: int, margins: Array) -> Array:
    """A box of `PackedPyramid.directions` with margins, in bytes: (3, y % 2, x % 2, y // 2, x // 2).

    The three are the doubled angle, the response to an edge at that very angle, and the least response to any.
    Split so, the places on a grid of two pixels that a point is added to lie side by side in memory.
    """
    shape = 3, 2, 2, (bottom - top + 1) // 2 + margins[1], (right - left + 1) // 2 + margins[0]
    planes, start = np.zeros(shape, np.uint8), max(left - margins[0], 0)
    planes[2] = SETTINGS.unseen_response
    width, column = min(right + margins[0], words.shape[1]) - start, (start - left + margins[0]) // 2
    angles, strengths, one = np.zeros(width + 1, np.uint8), np.zeros(width + 1, np.uint8), np.float32(1)
    for y in range(max(top - margins[1], 0), min(bottom + margins[1], len(words))):
        row, at = words[y, start:], y - top + margins[1]
        for x in range(width):
            cos, sin = np.float32(np.int8(row[x])), np.float32(np.int8(row[x] >> 8))
            length = np.float32(np.int8(row[x] >> 16))
            ratio = (abs(sin) - abs(cos)) / (abs(sin) + abs(cos) + np.float32(1e-6))
            slope = np.float32(SETTINGS.arctangent[0]) - np.float32(SETTINGS.arctangent[1]) * ratio * ratio
            angle = np.float32(32) + ratio * slope
            angle = np.float32(128) - angle if cos < 0 else angle
            angles[x] = np.int32((np.float32(256) - angle if sin < 0 else angle) + np.float32(0.5))
            clearness = min(length * np.float32(1 / (SETTINGS.clear_edge * FULL_SALIENCE)), one)
            strengths[x] = np.int32(clearness * np.float32(SETTINGS.full_response))
        for parity in range(2):
            count, own, strong = (width + 1 - parity) // 2, angles[parity:], strengths[parity:]
            first, second = planes[0, at & 1, parity, at >> 1, column:], planes[1, at & 1, parity, at >> 1, column:]
            for x in range(count):
                first[x], second[x] = own[2 * x], strong[2 * x]
            planes[2, at & 1, parity, at >> 1, column : column + count] = 0
    return planes


@helper
def _spread(even: Array, odd: Array, step: int, new_even: Array, new_odd: Array) -> None:
    """The greatest of three neighbours along one axis, in the two flat halves of a plane that is split along it."""
    later_even, later_odd, later_new = even[step:], odd[step:], new_even[step:]
    for i in range(len(even) - step):
        later_new[i] = max(max(odd[i], later_even[i]), later_odd[i])
    for i in range(len(even) - step):
        new_odd[i] = max(max(even[i], odd[i]), later_even[i])


@kernel
def _response_planes(quantized: Array) -> Array:
    """Return, for each direction, the best response within a pixel, in the layout of `_quantized`."""
    height, width = quantized.shape[3:]
    size, flat = height * width, quantized.reshape(3, -1)
    spare = 1 + SETTINGS.chunk // (4 * size)  # The last chunk reads on past the last direction.
    planes = np.empty((SETTINGS.directions + spare, 4, size), np.uint8)
    planes[SETTINGS.directions :], planes[:, :, :width], planes[:, :, size - width :] = 0, 0, 0
    own, across = np.empty((4, size), np.uint8), np.zeros((4, size), np.uint8)
    angles, strengths, floors, responses = flat[0], flat[1], flat[2], own.ravel()
    for direction in range(SETTINGS.directions):
        wanted = np.uint8(direction * 256 // SETTINGS.directions)
        for i in range(len(responses)):
            apart = min(np.uint8(angles[i] - wanted), np.uint8(wanted - angles[i]))
            loss = np.uint8(max(apart, np.uint8(SETTINGS.same_angle)) - np.uint8(SETTINGS.same_angle))
            responses[i] = max(np.uint8(max(strengths[i], loss) - loss), floors[i])
        for parity in range(2):
            _spread(own[2 * parity], own[2 * parity + 1], 1, across[2 * parity], across[2 * parity + 1])
        for parity in range(2):
            _spread(across[parity], across[2 + parity], width, planes[direction, parity], planes[direction, 2 + parity])
    return planes.reshape(len(planes), 2, 2, height, width)


@inlined
def _add_group(flat: Array, start: int, offsets: Array, first: int, total: Array) -> np.uint16:
    """Add the responses of one group of points to a chunk's ``total``, and return the greatest total."""
    a, b = np.uint64(start + offsets[first]), np.uint64(start + offsets[first + 1])
    c, d = np.uint64(start + offsets[first + 2]), np.uint64(start + offsets[first + 3])
    e, f = np.uint64(start + offsets[first + 4]), np.uint64(start + offsets[first + 5])
    g, h = np.uint64(start + offsets[first + 6]), np.uint64(start + offsets[first + 7])
    top = np.uint16(0)
    for k in range(np.uint64(len(total))):  # Unsigned indices need no wraparound, so the loop vectorizes.
        half = np.uint8(flat[a + k] + flat[b + k] + flat[c + k] + flat[d + k])
        value = np.uint16(total[k] + np.uint8(half + flat[e + k] + flat[f + k] + flat[g + k] + flat[h + k]))
        total[k], top = value, max(top, value)
    return top


@helper
def _chunk_starts(first: int, last: int, width: int, margin: int) -> list[int]:
    """Chunks run on from row to row, but none begins in a margin."""
    starts, start = [0 for _ in range(0)], first
    while start < last:
        starts.append(start)
        start += SETTINGS.chunk
        start += max(2 * margin - (start + margin) % width, 0)
    return starts


@kernel
def _peaks(planes: Array, margins: Array, features: Array, sectors: Array, least: float) -> Array:
    """Return each sector's local maxima that score ``least``: the pose's number, x, y and the score."""
    height, width, flat, count = planes.shape[3], planes.shape[4], planes.ravel(), features.shape[1]
    offsets = np.empty(len(features) * count, np.int64)
    for pose in range(len(features)):
        for i in range(count):
            x, y, direction = features[pose, i, 0], features[pose, i, 1], features[pose, i, 2]
            offsets[pose * count + i] = ((4 * direction + 2 * (y & 1) + (x & 1)) * height + (y >> 1)) * width + (x >> 1)
    # After each group, the total below which a place will hardly reach the least score.
    taken = np.arange(SETTINGS.group, count + 1, SETTINGS.group)
    needed = SETTINGS.full_response * (least * taken - SETTINGS.leeway * np.sqrt(taken * (1 - taken / count)))
    margin, top = margins[0], margins[1]
    first, last = top * width + margin, (height - top) * width - margin
    starts, size = _chunk_starts(first, last, width, margin), height * width + SETTINGS.chunk
    scores, poses = np.zeros(size, np.uint16), np.zeros(size, np.uint16)
    total, peaks = np.empty(SETTINGS.chunk, np.uint16), [(0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    for sector in range(len(sectors) - 1):
        reached = [0 for _ in range(0)]
        for start in starts:
            for pose in range(sectors[sector], sectors[sector + 1]):
                for k in range(len(total)):
                    total[k] = 0
                for group in range(len(needed)):
                    if _add_group(flat, start, offsets, pose * count + group * SETTINGS.group, total) < needed[group]:
                        break
                else:
                    number, at = np.uint16(pose - sectors[sector]), np.uint64(start)
                    for place in range(np.uint64(len(total))):
                        poses[at + place] = number if total[place] > scores[at + place] else poses[at + place]
                        scores[at + place] = max(total[place], scores[at + place])
                    if not reached or reached[-1] != start:
                        reached.append(start)
        for start in reached:
            for i in range(start, min(start + SETTINGS.chunk, last)):
                here = scores[i]
                if here < needed[-1] or here <= scores[i - 1] or here < scores[i + 1]:
                    continue
                above = max(scores[i - width - 1], scores[i - width], scores[i - width + 1])
                below = max(scores[i + width - 1], scores[i + width], scores[i + width + 1])
                if here > above and here >= below and margin <= i % width < width - margin:
                    x, y = 2.0 * (i % width - margin), 2.0 * (i // width - top)
                    peaks.append((float(sectors[sector] + poses[i]), x, y, here / (SETTINGS.full_response * count)))
        for start in reached:
            scores[start : start + SETTINGS.chunk] = 0
    return np.array(peaks).reshape(-1, 4) if len(peaks) else np.empty((0, 4))
