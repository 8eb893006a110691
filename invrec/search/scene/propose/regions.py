"""Poses from closed level lines. Each is normalized by its moments (Section 3F), and its rings give the rotation."""

from typing import ClassVar, NamedTuple

import numpy as np

from invrec.base.threads import threaded
from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import FLIP, Array, affine, determinant, inverse_affine, stretches
from invrec.geometry.moments import isotropic_root, symmetric_root
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.propose.base import Area, Proposer
from invrec.search.scene.propose.level_lines import Lines, Window, level_lines, trace
from invrec.search.scene.pyramid import Pyramid
from invrec.search.scene.template import Template
from invrec.search.tables import Columns, Table
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    orders: int = 12  # Each ring has this many harmonics. Higher ones do not survive a rough outline.
    rotations: int = 60  # This many rotations are compared, six degrees apart.
    polygon_points: int = 96  # At least this many points stand for a line in its harmonics.
    least_area: float = 24.0  # A region with fewer pixels has no shape.
    least_salience: float = 0.9  # A line needs this mean salience, so that it runs along edges.
    most_points: int = 700  # A line with more points is left to the next octave, where it is smoother.
    # The finest and the coarsest octave allow this many: only the one shows thin strokes, and the other has no next.
    most_points_at_ends: int = 5600
    thinnest: float = 14.0  # A region's length is at most this many times its width.
    regions_a_pixel: float = 1 / 120  # An octave gets this many regions for each pixel, which bounds the cost.
    fewest_regions: int = 200  # Even a small octave gets this many regions.
    inner_regions: int = 32  # Each example keeps this many regions. A card has about as many clear marks.
    # An example's lines are traced at these radii in pixels, since fine detail merges as it shrinks.
    radii: tuple[float, ...] = (110.0, 56.0, 28.0)
    neighbours: int = 10  # Each region proposes this many known ones, since an object has few outlines to be found by.
    neighbours_among_marks: int = 4  # Only this many of them may be small marks, of which an object has many.
    small_mark: float = 0.4  # A mark is small below this share of its object's radius.
    # Spectra match within this squared distance. It is about the area in which two regions differ, of 12.6 in all.
    furthest: float = 0.7
    as_good: float = 0.04  # Rotations that are this near to the best are proposed too.
    same_region: float = 0.03  # Two regions have one shape within this squared distance of their spectra.
    same_frame: float = 0.06  # They have one place if their frames are within this share of a region's reach.
    near_frame: float = 0.2  # Within this share of its reach, another region is a second reading of it.
    second_reading: float = 0.6  # The worth of a second reading is multiplied by this, so that other places come first.
    angular_enough: float = 0.3  # A region fixes the rotation from this angular energy.
    angular_power: float = 0.25  # A region's worth grows as this power of that energy.
    round: float = 0.02  # Below this angular energy a region is round, and fixes no rotation.
    # A round region needs this share of the object's radius. A smaller dot would propose every rotation of every blob.
    least_round_anchor: float = 0.3


SETTINGS = Settings()

_CHUNK = 2000  # Regions that one thread looks up at a time.
_RING_EDGES = np.array([0, 1.1, 1.6, 2.0, 2.5, 4.0])  # The rings end at these standard deviations. A disc reaches 2.
_RINGS, _SQUARED_EDGES = len(_RING_EDGES) - 1, (_RING_EDGES**2).astype(np.float32)
_RING_WEIGHTS = 1 / np.sqrt(np.pi * np.diff(np.minimum(_RING_EDGES, 3.2) ** 2))
_WAVES = np.exp(2j * np.pi * np.outer(np.arange(SETTINGS.orders), np.arange(SETTINGS.rotations)) / SETTINGS.rotations)
_COSINES, _SINES = _WAVES.real.astype(np.float32), _WAVES.imag.astype(np.float32)
# The outline is traced at these opacities, since an image's level lines lie off the true edge too.
_OUTLINE_LEVELS = np.array([0.5, 0.3, 0.7], np.float32)


class Regions(NamedTuple):
    frames: Array
    spectra: Array
    """The spectra are complex, of the shape (n, orders, rings)."""
    prominence: Array

    def signatures(self) -> Array:
        """The magnitudes, which no rotation or mirror changes. Their distance never exceeds that of the spectra."""
        return np.abs(self.spectra).reshape(len(self.spectra), SETTINGS.orders * _RINGS)

    def take(self, rows: Array | list[int] | slice) -> "Regions":
        return Regions(*(column[rows] for column in self))


def _joined(parts: list[Regions]) -> Regions:
    return Regions(*map(np.concatenate, zip(*parts, strict=True)))


def _regions(lines: Lines, whiten: bool, most: int, longest: int = SETTINGS.most_points) -> Regions:
    """The most salient lines, without their near copies."""
    area, x, y, xx, xy, yy, salience = line_moments(lines.points, lines.starts).T
    covariance = np.stack([xx, xy, xy, yy], 1).reshape(-1, 2, 2)
    lengths = np.diff(lines.starts)
    good = (np.abs(area) >= SETTINGS.least_area) & (salience >= SETTINGS.least_salience) & (lengths <= longest)
    rows = np.flatnonzero(good & (xx + yy > 0) & ((xx + yy) ** 2 < SETTINGS.thinnest**2 * determinant(covariance)))
    size = np.sqrt(np.abs(area[rows]))
    cell = 0.6 * 2 ** np.floor(np.log2(1 + size / 12))
    marks = np.c_[x[rows] / cell / 2, y[rows] / cell / 2, size / cell, np.sqrt((xx + yy)[rows]) / cell * 1.5]
    prominence = salience[rows] * np.log(lengths[rows])
    kept = best_of_each(np.rint(marks).astype(np.int64) @ [1 << 45, 1 << 30, 1 << 15, 1], -prominence)[:most]
    rows = rows[kept]
    frames = affine((symmetric_root if whiten else isotropic_root)(covariance[rows]), np.c_[x, y][rows])
    spectra = _harmonics(lines.points, lines.starts, rows, inverse_affine(frames))
    spectra *= (
        np.sign(area[rows])[:, None, None] * _RING_WEIGHTS * np.sqrt(2 - (np.arange(SETTINGS.orders) == 0))[:, None]
    )
    return Regions(lines.to_image @ frames, spectra, prominence[kept])


class RegionProposer(Proposer):
    """An example offers its outlines and its clearest marks: one pip or letter gives the pose of a whole card."""

    name, reads_tiles = "regions", True
    columns: ClassVar[Columns] = {
        "frames": ("f8", 3, 3),
        "spectra": ("c8", SETTINGS.orders, _RINGS),
        "prominence": ("f8",),
    }

    def __init__(self, table: Table, allowed: ViewsAllowed) -> None:
        super().__init__(table, allowed)
        self._known = Regions(*(table[name] for name in Regions._fields))
        self._signatures, self._back = self._known.signatures(), np.linalg.inv(self._known.frames)
        self._anchors = np.c_[self._known.frames[:, :2, 2], _reach(self._known.frames)]

    @staticmethod
    def describe(template: Template, allowed: ViewsAllowed) -> Table | None:
        outlines: list[Regions] = []
        marks: list[Regions] = []
        for radius in np.unique(np.minimum(SETTINGS.radii, max(1.5 * template.radius, SETTINGS.radii[-1] / 2)))[::-1]:
            channels, to_unit = template.rendered(radius)
            top, pyramid = channels[..., 3].max(), Pyramid(channels, 1)
            opacity = np.ascontiguousarray(pyramid.channels(0)[..., 3])
            levels = _OUTLINE_LEVELS * top
            found = [(outlines, trace([(opacity, levels)], np.full(opacity.shape, 2, np.float32), np.eye(3)))]
            if not template.is_outline_only:
                found.append((marks, _inner_lines(pyramid, opacity > levels.min())))
            for kind, lines in found:
                regions = _regions(lines, allowed.whiten, SETTINGS.fewest_regions, len(lines.points))
                kind.append(regions._replace(frames=to_unit @ regions.frames))
        chosen = _joined([_distinct(_joined(kind)) for kind in (outlines, marks) if kind])
        return chosen._asdict() if len(chosen.prominence) else None

    def propose(self, area: Area) -> Candidates:
        def regions_of(lines: Lines) -> Regions:
            is_end = lines.to_image[0, 0] in (1, 2 ** (area.pyramid.n_octaves - 1))
            most = int(np.prod(lines.shape) * SETTINGS.regions_a_pixel) + SETTINGS.fewest_regions
            longest = SETTINGS.most_points_at_ends if is_end else SETTINGS.most_points
            return _regions(lines, self.allowed.whiten, most, longest)

        if not area.lines:  # Every octave of a long strip is read in tiles.
            return Candidates.none()
        seen = _joined(threaded(regions_of, area.lines))
        chunks = (seen.take(slice(start, start + _CHUNK)) for start in range(0, len(seen.frames), _CHUNK))
        return Candidates.joined([Candidates.none(), *threaded(self._poses_of, chunks)])

    def _poses_of(self, seen: Regions) -> Candidates:
        nearest = _neighbours(seen.signatures(), self._signatures)
        further = nearest[:, SETTINGS.neighbours_among_marks :]
        further[self._anchors[further, 2] < SETTINGS.small_mark] = -1
        found = []
        for flip in (np.eye(3), FLIP)[: 1 + self.allowed.mirror]:
            spectra = seen.spectra if flip is not FLIP else seen.spectra.conj() * _mirror_signs()
            entries, poses = _rotated(
                spectra, seen.frames @ flip, self._known.spectra, self._back, nearest, self._least_cosine()
            )
            found.append(Candidates.of(self.table["example"][entries], poses, self._anchors[entries]))
        return Candidates.joined(found)

    def _least_cosine(self) -> float:
        return float(np.cos(np.radians(min(self.allowed.max_rotation + 360 / SETTINGS.rotations * 1.5, 180))))


def _mirror_signs() -> Array:
    return (1 - 2 * (np.arange(SETTINGS.orders)[:, None] % 2)).astype(np.float32)


def _reach(frames: Array) -> Array:
    longer, shorter = stretches(frames)
    return 2 * np.sqrt(longer * np.sqrt(longer * shorter))


def _inner_lines(pyramid: Pyramid, inside: Array) -> Lines:
    pyramid.magnitudes[0] *= inside
    pyramid.channels(0)[..., 3] = 0
    pyramid.channels(0)[..., 0] -= min(pyramid.channels(0)[..., 0].min(), 0)
    return level_lines(pyramid, Window(0))


def _distinct(regions: Regions) -> Regions:
    """The best regions of one example, each unlike those before it in place, size or shape."""
    reach, signatures = _reach(regions.frames), regions.signatures()
    angular = (signatures[:, _RINGS:] ** 2).sum(1)
    worth = (
        regions.prominence
        * np.sqrt(reach)
        * np.minimum(angular + SETTINGS.round, SETTINGS.angular_enough) ** SETTINGS.angular_power
    )
    worth[(angular < SETTINGS.round) & (reach < SETTINGS.least_round_anchor)] = 0
    kept: list[int] = []
    while len(kept) < SETTINGS.inner_regions and worth.any():
        best = int(worth.argmax())
        kept.append(best)
        moved = np.abs(regions.frames - regions.frames[best]).max((1, 2)) / reach[best]
        worth[
            (moved < SETTINGS.same_frame) & (((signatures - signatures[best]) ** 2).sum(1) < SETTINGS.same_region)
        ] = 0
        worth[moved < SETTINGS.near_frame] *= SETTINGS.second_reading
    return regions.take(kept)


def _neighbours(seen: Array, known: Array) -> Array:
    """Return, for each region, the known ones with the nearest signatures, or -1 where none is near."""
    own, step = (known**2).sum(1), max(1, 1_000_000 // len(known))
    blocks = [
        _nearest(seen[start : start + step] @ known.T, own, (seen[start : start + step] ** 2).sum(1))
        for start in range(0, len(seen), step)
    ]
    return np.concatenate([np.empty((0, SETTINGS.neighbours), np.int64), *blocks])


@kernel
def _nearest(products: Array, known_energies: Array, energies: Array) -> Array:
    nearest, distances = (
        np.full((len(products), SETTINGS.neighbours), -1, np.int64),
        np.empty(SETTINGS.neighbours, np.float32),
    )
    for n in range(len(products)):
        distances[:] = SETTINGS.furthest - energies[n]
        for entry in range(products.shape[1]):
            distance, place = known_energies[entry] - 2 * products[n, entry], SETTINGS.neighbours - 1
            if distance < distances[place]:
                while place and distance < distances[place - 1]:
                    distances[place], nearest[n, place] = distances[place - 1], nearest[n, place - 1]
                    place -= 1
                distances[place], nearest[n, place] = distance, entry
    return nearest


@kernel
def _rotated(
    seen: Array, frames: Array, known: Array, back: Array, nearest: Array, least_cosine: float
) -> tuple[Array, Array]:
    """Return, for each pair of regions, the poses at all the rotations that fit about as well as the best."""
    room = nearest.size * 4 + SETTINGS.rotations
    entries, poses, count = np.empty(room, np.int64), np.empty((room, 3, 3)), 0
    distances, taken = np.empty(SETTINGS.rotations, np.float32), np.empty(SETTINGS.rotations, np.bool_)
    for n in range(len(seen)):
        for entry in nearest[n]:
            if entry < 0 or count > room - SETTINGS.rotations:
                continue
            distances[:] = 0
            for order in range(SETTINGS.orders):
                product, energy = np.complex64(0), np.float32(0)
                for ring in range(_RINGS):
                    a, b = seen[n, order, ring], known[entry, order, ring]
                    product += a * np.conj(b)
                    energy += a.real * a.real + a.imag * a.imag + b.real * b.real + b.imag * b.imag
                for t in range(SETTINGS.rotations):
                    distances[t] += energy - 2 * (product.real * _COSINES[order, t] - product.imag * _SINES[order, t])
            least = distances[0]
            for t in range(SETTINGS.rotations):
                least, taken[t] = min(least, distances[t]), False
            limit = min(1.5 * least + SETTINGS.as_good, SETTINGS.furthest)
            while least < limit:
                best, lowest = -1, limit
                for t in range(SETTINGS.rotations):
                    if distances[t] < lowest and not taken[t]:
                        best, lowest = t, distances[t]
                if best < 0:
                    break
                for t in range(best - 2, best + 3):
                    taken[t % SETTINGS.rotations] = True
                before, here, after = distances[best - 1], distances[best], distances[(best + 1) % SETTINGS.rotations]
                offset = (before - after) / (2 * (before + after - 2 * here) + 1e-9) if before >= here <= after else 0
                angle = (best + offset) * 2 * np.pi / SETTINGS.rotations
                cos, sin, pose = np.cos(angle), np.sin(angle), poses[count]
                for i in range(2):
                    first = frames[n, i, 0] * cos + frames[n, i, 1] * sin
                    second = frames[n, i, 1] * cos - frames[n, i, 0] * sin
                    for j in range(3):
                        pose[i, j] = first * back[entry, 0, j] + second * back[entry, 1, j]
                    pose[i, 2] += frames[n, i, 2]
                hand = 1 if pose[0, 0] * pose[1, 1] > pose[0, 1] * pose[1, 0] else -1
                ahead, aside = hand * pose[0, 0] + pose[1, 1], hand * pose[1, 0] - pose[0, 1]
                if ahead >= least_cosine * np.sqrt(ahead * ahead + aside * aside) - 1e-9:
                    pose[2, 0], pose[2, 1], pose[2, 2], entries[count] = 0, 0, 1, entry
                    count += 1
    return entries[:count], poses[:count]


@kernel
def line_moments(points: Array, starts: Array) -> Array:
    """Return each line's signed area, centre and covariance by Green's theorem, and then its mean salience."""
    result = np.zeros((len(starts) - 1, 7))
    for n in range(len(result)):
        first, last = starts[n], starts[n + 1]
        left, top = np.float64(points[first, 0]), np.float64(points[first, 1])
        u, v = points[last - 1, 0] - left, points[last - 1, 1] - top
        area = sx = sy = sxx = sxy = syy = salience = 0.0
        for i in range(first, last):
            x, y = points[i, 0] - left, points[i, 1] - top
            cross = u * y - x * v
            area, sx, sy = area + cross / 2, sx + cross * (u + x) / 6, sy + cross * (v + y) / 6
            sxx, syy = sxx + cross * (u * u + u * x + x * x) / 12, syy + cross * (v * v + v * y + y * y) / 12
            sxy += cross * (2 * u * v + u * y + x * v + 2 * x * y) / 24
            salience += min(points[i, 2], 3)
            u, v = x, y
        if abs(area) > 1:
            x, y, row = sx / area, sy / area, result[n]
            row[0], row[1], row[2], row[6] = area, left + x, top + y, salience / (last - first)
            row[3], row[4], row[5] = sxx / area - x * x, sxy / area - x * y, syy / area - y * y
    return result


@kernel
def _harmonics(points: Array, starts: Array, rows: Array, to_white: Array) -> Array:
    """The integrals of Eq. 37b over each ring, taken along the outline alone."""
    spectra = np.empty((len(rows), SETTINGS.orders, _RINGS), np.complex64)
    # Each quantity has an array along the polygon's sides, so that the loops over them vectorize.
    room, one = SETTINGS.polygon_points + len(points) // 4 + 1, np.float32(1)
    x, y, areas = np.empty(room, np.float32), np.empty(room, np.float32), np.empty((_RINGS, room), np.float32)
    cos, sin = np.empty(room, np.float32), np.empty(room, np.float32)
    real, imaginary = np.empty(room, np.float32), np.empty(room, np.float32)
    for n in range(len(rows)):
        first, length, m = starts[rows[n]], starts[rows[n] + 1] - starts[rows[n]], to_white[n]
        count = min(length, max(SETTINGS.polygon_points, length // 4))
        for k in range(count):
            row = first + int((k * length + 0.5) / count)
            x[k] = m[0, 0] * points[row, 0] + m[0, 1] * points[row, 1] + m[0, 2]
            y[k] = m[1, 0] * points[row, 0] + m[1, 1] * points[row, 1] + m[1, 2]
        x[count], y[count] = x[0], y[0]
        for k in range(count):
            u, v = (x[k] + x[k + 1]) / np.float32(2), (y[k] + y[k + 1]) / np.float32(2)
            squared = u * u + v * v + np.float32(1e-9)
            swept, gain = (x[k] * y[k + 1] - x[k + 1] * y[k]) / (squared + squared), one / np.sqrt(squared)
            cos[k], sin[k], real[k], imaginary[k] = u * gain, -v * gain, 1, 0
            for ring in range(_RINGS):
                inner, outer = _SQUARED_EDGES[ring], _SQUARED_EDGES[ring + 1]
                areas[ring, k] = (min(max(squared, inner), outer) - inner) * swept
        for order in range(SETTINGS.orders):
            for ring in range(_RINGS):
                along = across = np.float32(0)
                for k in range(count):
                    along, across = along + real[k] * areas[ring, k], across + imaginary[k] * areas[ring, k]
                spectra[n, order, ring] = complex(along, across)
            for k in range(count):
                real[k], imaginary[k] = (
                    real[k] * cos[k] - imaginary[k] * sin[k],
                    real[k] * sin[k] + imaginary[k] * cos[k],
                )
    return spectra
