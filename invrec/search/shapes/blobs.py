"""The quick way through a scene on a plain background: its separate blobs, each matched as a whole shape."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial import KDTree

from invrec.base.samples import rim
from invrec.errors import BadInput
from invrec.foreground.cutout import Cutout
from invrec.foreground.extraction import FAINT, Foreground
from invrec.foreground.segmentation import filled
from invrec.geometry.matrices import Array, project
from invrec.search.result import CONVINCING, Verdict


class Settings(NamedTuple):
    least_area: int = 30  # pixels; anything smaller is dust
    rim_points: int = 200  # of a part, from which its gaps to others are measured
    least_explained: float = 0.8  # share of a group's area that its match must cover; the rest may be specks
    most_parts: int = 24  # of one object
    most_blobs: int = 1500  # more are a texture, and pairing them would take longer than searching the scene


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

    def _rim(self, part: int) -> Array:
        x, y, width, height = self._box([part], 0)
        mask = (self._labels[y : y + height, x : x + width] == part).view(np.uint8)
        points = np.concatenate(cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0])[:, 0] + (x, y)
        return points[:: len(points) // SETTINGS.rim_points + 1]

    def groups(self) -> list[list[int]]:
        """Each part, and each cluster of neighbours that might be one object."""
        groups = [[part] for part in self.parts]
        if len(groups) > 1:
            rims = [self._rim(part) for part in self.parts]
            trees, boxes = list(map(KDTree, rims)), self._stats[self.parts]
            i, j = np.triu_indices(len(rims), 1)
            low, high, sizes = boxes[:, :2], boxes[:, :2] + boxes[:, 2:4], boxes[:, 2:4].max(1)
            gaps = np.maximum(low[i] - high[j], low[j] - high[i]).max(1).astype(float)
            for pair in np.flatnonzero(gaps <= np.maximum(sizes[i], sizes[j])):  # boxes will do for the far ones
                gaps[pair] = trees[i[pair]].query(rims[j[pair]])[0].min()
            groups += [[] for _ in range(len(groups) - 1)]
            for node, (first, second, *_) in enumerate(linkage(gaps, "single"), len(rims)):
                groups[node] = groups[int(first)] + groups[int(second)]
        return [group for group in groups if len(group) <= SETTINGS.most_parts]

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
) -> tuple[list[Verdict], bool]:
    """The shapes that score ``least``, and whether they leave nothing in doubt. Groups go before their members.

    ``decide`` takes a cutout, and whether it is one connected part. Blobs clear of a ``region`` are passed over.
    ``split`` is as for `Cutout.from_foreground`.
    """
    blobs, wholes, outside = Blobs(found), [], set[int]()
    if len(blobs.parts) > SETTINGS.most_blobs:
        return [], False
    for group in blobs.groups():
        if region is not None and not blobs.touches(group, region):
            outside.update(group)
            continue
        if not blobs.is_whole(group):
            continue
        try:
            verdict = decide(blobs.cutout(group, image, split), len(group) == 1)
        except BadInput:
            continue
        # A dark part and a light one beside it can pass for the light one alone.
        if (
            verdict.match
            and len(verdict.classes)
            and verdict.score >= least
            and blobs.lie_within(group, verdict.match.box)
        ):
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
