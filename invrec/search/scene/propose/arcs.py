"""Poses from arcs of level lines (Section 4B), for objects that merge with what is behind them, or are hidden."""

from typing import NamedTuple

import numpy as np

from invrec.base.threads import threaded
from invrec.geometry.compiled import kernel
from invrec.geometry.matrices import Array, inverse_affine, stretches
from invrec.geometry.outlines import trace
from invrec.search.outlines.arc_index import ARC_COLUMNS, SAMPLES, ArcIndex, example_arcs
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.propose.base import Area, Proposer
from invrec.search.scene.propose.level_lines import Lines
from invrec.search.scene.template import Template
from invrec.search.tables import Table
from invrec.search.views_allowed import ViewsAllowed


class Settings(NamedTuple):
    radius: float = 64.0  # An example's outline is traced at this radius in pixels.
    # At most this many of its curves are used. Its smaller holes have no arcs that a scene would show.
    most_curves: int = 12
    least_salience: float = 1.25  # A level line follows an edge where its mean salience is at least this.
    window: int = 3  # That mean takes in this many points to either side.
    shortest: float = 40.0  # An arc with fewer pixels fits too many examples.
    longest: float = 330.0  # Arcs with more pixels are found in the next octave.
    points_a_pixel: float = 1.2  # A level line has about this many points for each pixel of its length.
    length_power: float = 0.3  # A run's rank grows with its salience, and as this power of its length.
    trimmed: float = 0.94  # Only this share of a run is used, since its ends have already left the object.
    # Each length of arc is this many times the next. The examples have their arcs at finer steps.
    length_step: float = 1.42
    starts_a_length: float = 3.5  # This many arcs begin within one arc's length.
    # An arc must stray from its chord by this share of its length. A straighter one identifies nothing.
    least_bulge: float = 0.13
    # An octave gets this many arcs for each pixel, which bounds the cost of looking them up.
    arcs_a_pixel: float = 0.01
    least_arcs: int = 400  # Even a small image gets this many arcs.
    neighbours: int = 3  # Each arc proposes this many known arcs.
    # The k-d tree may return arcs that are further than the nearest by this factor, which saves time.
    tree_slack: float = 2.5


SETTINGS = Settings()


class ArcProposer(Proposer):
    name, reads_tiles = "arcs", True
    columns = ARC_COLUMNS

    def __init__(self, table: Table, allowed: ViewsAllowed) -> None:
        super().__init__(table, allowed)
        self._index = ArcIndex(table, allowed.whiten)

    @staticmethod
    def describe(template: Template, allowed: ViewsAllowed) -> Table | None:
        if not template.is_outline_only:
            return None
        channels, to_unit = template.rendered(SETTINGS.radius)
        return example_arcs(trace(channels[..., 3], to_unit)[: SETTINGS.most_curves], allowed.whiten)

    def propose(self, area: Area) -> Candidates:
        return Candidates.joined([Candidates.none(), *threaded(self._poses_of, area.lines)])

    def _poses_of(self, lines: Lines) -> Candidates:
        owners, known, seen = self._index.look_up(
            [_salient_arcs(lines)], SETTINGS.neighbours, SETTINGS.tree_slack, both_ways=True, mirror=self.allowed.mirror
        )
        anchors = np.c_[known[:, :2, 2], 2 * stretches(known)[0]]
        return Candidates.of(owners, lines.to_image @ seen @ inverse_affine(known), anchors)


def _salient_arcs(lines: Lines) -> Array:
    runs = _runs(lines.points, lines.starts)
    runs = runs[np.argsort(-runs[:, 3], kind="stable")]
    most = int(SETTINGS.arcs_a_pixel * np.prod(lines.shape)) + SETTINGS.least_arcs
    return _cut(lines.points, lines.starts, runs[:, :3].astype(np.int64), np.zeros(lines.shape, np.int64), most)


@kernel
def _runs(points: Array, starts: Array) -> Array:
    """The stretches of the lines that follow edges: the line, the first point, the count, and their rank."""
    runs, found = np.empty((len(points) // int(SETTINGS.shortest) + 1, 4)), 0
    good = np.empty(len(points), np.bool_)
    for line in range(len(starts) - 1):
        first, count = starts[line], starts[line + 1] - starts[line]
        if count < SETTINGS.shortest:
            continue
        total, begin = 0.0, -1
        for k in range(-SETTINGS.window, SETTINGS.window + 1):
            total += min(points[first + k % count, 2], 2)
        for k in range(count):
            good[k] = total > SETTINGS.least_salience * (2 * SETTINGS.window + 1) and points[first + k, 2] >= 0
            begin = begin if good[k] else k
            ahead, behind = k + SETTINGS.window + 1, k - SETTINGS.window
            total += min(points[first + (ahead if ahead < count else ahead - count), 2], 2)
            total -= min(points[first + (behind if behind >= 0 else behind + count), 2], 2)
        length, total = 0, 0.0
        for step in range(begin + 1, begin + count + 2):
            k = step if step < count else step - count
            if step <= begin + count and good[k]:
                length, total = length + 1, total + min(points[first + k, 2], 4)
                continue
            if length > SETTINGS.points_a_pixel * SETTINGS.shortest:
                runs[found, 0], runs[found, 1], runs[found, 2] = line, (step - length) % count, length
                runs[found, 3] = total / length * min(length, SETTINGS.longest) ** SETTINGS.length_power
                found += 1
            length, total = 0, 0.0
    return runs[:found]


@kernel
def _cut(points: Array, starts: Array, runs: Array, passed: Array, most: int) -> Array:
    """Arcs of many lengths from the best runs, (arcs, samples, 2), except those that lie along a better run.

    Each run marks the pixels beside it with one bit of ``passed``, so an arc is a copy if a bit is set all along it.
    """
    arcs, count = np.empty((most + 1, SAMPLES, 2), np.float32), 0
    path = np.empty((runs[:, 2].max() if len(runs) else 0, 3), np.float32)
    height, width = passed.shape
    for run in range(len(runs)):
        first, total, length = starts[runs[run, 0]], starts[runs[run, 0] + 1] - starts[runs[run, 0]], runs[run, 2]
        for k in range(length):
            point = points[first + (runs[run, 1] + k) % total]
            path[k, 0], path[k, 1] = point[0], point[1]
            path[k, 2] = (
                path[k - 1, 2] + np.sqrt((point[0] - path[k - 1, 0]) ** 2 + (point[1] - path[k - 1, 1]) ** 2)
                if k
                else 0
            )
        whole, arc, before = path[length - 1, 2], min(path[length - 1, 2] * SETTINGS.trimmed, SETTINGS.longest), count
        while arc >= SETTINGS.shortest:
            steps, near = int((whole - arc) / arc * SETTINGS.starts_a_length + 0.5) + 1, 1
            for step in range(steps):
                begin, copied, own = (whole - arc) * (step / (steps - 1) if steps > 1 else 0.5), -1, arcs[count]
                while near < length - 1 and path[near, 2] < begin:
                    near += 1
                k = near
                for sample in range(SAMPLES):
                    at = begin + arc * sample / (SAMPLES - 1)
                    while k < length - 1 and path[k, 2] < at:
                        k += 1
                    share = (path[k, 2] - at) / (path[k, 2] - path[k - 1, 2] + 1e-9)
                    for axis in range(2):
                        own[sample, axis] = path[k, axis] + share * (path[k - 1, axis] - path[k, axis])
                    copied &= passed[int(own[sample, 1] + 0.5), int(own[sample, 0] + 0.5)]
                dx, dy, bulge = own[-1, 0] - own[0, 0], own[-1, 1] - own[0, 1], 0.0
                for sample in range(SAMPLES):
                    bulge = max(bulge, abs((own[sample, 0] - own[0, 0]) * dy - (own[sample, 1] - own[0, 1]) * dx))
                if not copied and bulge >= SETTINGS.least_bulge * arc * np.hypot(dx, dy):
                    count += 1
                    if count == most:
                        return arcs[:count]
            arc /= SETTINGS.length_step
        for k in range(length if count > before else 0):
            left, top = int(path[k, 0] + 0.5), int(path[k, 1] + 0.5)
            for y in range(max(top - 1, 0), min(top + 2, height)):
                for x in range(max(left - 1, 0), min(left + 2, width)):
                    passed[y, x] |= 1 << run % 63
    return arcs[:count]
