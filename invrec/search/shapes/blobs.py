"""The quick way through a scene on a plain background: its separate blobs, each matched as a whole shape."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from invrec.base.samples import rim
from invrec.errors import BadInput
from invrec.foreground.cutout import Cutout
from invrec.foreground.extraction import FAINT, Foreground
from invrec.foreground.segmentation import filled
from invrec.geometry.matrices import Array, project
from invrec.search.result import CONVINCING, Verdict
from invrec.search.rows import best_of_each


class Settings(NamedTuple):
    least_area: int = 30  # A blob with fewer pixels is dust.
    least_explained: float = 0.8  # A match must cover this share of its group's area. The rest may be specks.
    most_parts: int = 24  # One object has at most this many parts.
    # Among more parts than this, so many are tried first. If fewer than this share is named, the image is a page of
    # print, which the scene search reads far more quickly:
    many_parts: int = 40
    probes: int = 12
    named_probes: float = 0.25


SETTINGS = Settings()

_BESIDE = np.ones((7, 7), np.uint8)


class Blobs:
    """A foreground, split into its connected parts."""

    def __init__(self, found: Foreground) -> None:
        self._found = found
        marked = (found.contrast > FAINT * found.contrast.max()).view(np.uint8)
        _, self._labels, self._stats, _ = cv2.connectedComponentsWithStats(marked)
        self._at_rim = set(rim(self._labels).tolist())
        self.areas = self._stats[:, cv2.CC_STAT_AREA]
        self.parts = [part for part in range(1, len(self.areas)) if self.areas[part] >= SETTINGS.least_area]

    def _box(self, parts: list[int], margin: int) -> tuple[int, int, int, int]:
        low = np.maximum(self._stats[parts, :2].min(0) - margin, 0)
        width, height = (self._stats[parts, :2] + self._stats[parts, 2:4]).max(0) + margin - low
        return int(low[0]), int(low[1]), int(width), int(height)

    def groups(self) -> list[list[int]]:
        """Return each part, and each cluster of neighbours that might be one object, by single linkage."""
        groups, clusters = [[part] for part in self.parts], DisjointSet(self.parts)
        for first, second in self._neighbours() if len(groups) > 1 else ():
            if clusters.merge(first, second) and clusters.subset_size(first) <= SETTINGS.most_parts:
                groups.append(sorted(clusters.subset(first)))
        return groups

    def _neighbours(self) -> list[tuple[int, int]]:
        """The pairs of parts whose Voronoi cells touch, those with the narrowest gap first."""
        parts = np.where(self.areas[self._labels] >= SETTINGS.least_area, self._labels, 0)
        distances, cells = cv2.distanceTransformWithLabels((parts == 0).view(np.uint8), cv2.DIST_L2, 5)
        owners = np.zeros(cells.max() + 1, int)
        owners[cells[parts > 0]] = parts[parts > 0]
        pairs, gaps = [], []
        for here, there in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
            differs = cells[here] != cells[there]
            pairs.append(np.sort(owners[np.c_[cells[here][differs], cells[there][differs]]], 1))
            gaps.append(distances[here][differs] + distances[there][differs])
        every = np.concatenate(pairs)
        return every[best_of_each(every @ (len(self.areas), 1), np.concatenate(gaps))].tolist()

    def touches(self, parts: list[int], region: Array) -> bool:
        """Whether their box meets one in the image."""
        x, y, width, height = self._box(parts, 1)
        low, high = project(self._found.to_image, np.array([(x, y), (x + width, y + height)]))
        return bool((low <= region[2:]).all() and (high >= region[:2]).all())

    def lie_within(self, parts: list[int], box: Array) -> bool:
        """Whether all but specks of them have their middles in a box in the image."""
        middles = project(self._found.to_image, self._stats[parts, :2] + (self._stats[parts, 2:4] - 1) / 2)
        is_within = ((middles >= box[:2]) & (middles <= box[2:])).all(1)
        return bool(np.average(is_within, weights=self.areas[parts]) > SETTINGS.least_explained)

    def is_whole(self, parts: list[int]) -> bool:
        """Whether the image holds all of it. A drawing may be cropped tightly, but a photograph has a margin."""
        return self._found.source != "paper" or self._at_rim.isdisjoint(parts)

    def cutout(self, parts: list[int], image: Array, split: bool) -> Cutout:
        x, y, width, height = self._box(parts, 3)
        labels = self._labels[y : y + height, x : x + width]
        own = np.isin(labels, parts).view(np.uint8)
        # Crumbs beside a part or within it, such as the end of a thin leg or a tiny tick, go with it.
        keep = own | (cv2.dilate(filled(own), _BESIDE) & ((labels == 0) | (self.areas[labels] < SETTINGS.least_area)))
        return Cutout.from_foreground(self._found.crop(x, y, width, height).only(keep), image, split=split)


def whole_shapes(
    image: Array,
    found: Foreground,
    decide: Callable[[Cutout, bool], Verdict],
    least: float,
    region: Array | None,
    split: bool,
    may_give_up: bool,
) -> tuple[list[Verdict], bool]:
    """The shapes that score ``least``, and whether they leave nothing in doubt. Groups go before their members.

    ``decide`` takes a cutout, and whether it is one connected part. Blobs clear of a ``region`` are passed over.
    ``split`` is as for `Cutout.from_foreground`. ``may_give_up`` says that the scene search follows.
    """
    blobs, wholes, outside = Blobs(found), [], set[int]()

    @cache
    def named(*group: int) -> Verdict | None:
        try:
            verdict = decide(blobs.cutout(list(group), image, split), len(group) == 1)
        except BadInput:
            return None
        is_named = verdict.match and len(verdict.classes) and verdict.score >= least
        # A dark part and a light one beside it can pass for the light one alone.
        return verdict if is_named and verdict.match and blobs.lie_within(list(group), verdict.match.box) else None

    if may_give_up and len(blobs.parts) > SETTINGS.many_parts:
        probes = sorted(blobs.parts, key=lambda part: blobs.areas[part])[:: len(blobs.parts) // SETTINGS.probes]
        if np.mean([bool((each := named(part)) and each.is_convincing) for part in probes]) < SETTINGS.named_probes:
            return [], False
    for group in blobs.groups():
        if region is not None and not blobs.touches(group, region):
            outside.update(group)
        elif blobs.is_whole(group) and (verdict := named(*group)):
            wholes.append((group, verdict))
    # A stray speck beside an object hardly changes its score, so size alone must not decide.
    wholes.sort(key=lambda whole: (whole[1].score < CONVINCING, -blobs.areas[whole[0]].sum() * whole[1].score ** 2))
    chosen: list[Verdict] = []
    taken: set[int] = set()
    for group, verdict in wholes:
        if taken.isdisjoint(group):
            taken.update(group)
            chosen.append(verdict)
    return chosen, len(taken | outside) == len(blobs.parts) and all(verdict.is_convincing for verdict in chosen)
