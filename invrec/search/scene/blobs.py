"""Finding every known object in one picture."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import cv2
import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial import KDTree

from invrec.errors import BadInput
from invrec.foreground.cutout import Cutout
from invrec.foreground.extraction import FAINT, Foreground
from invrec.geometry.matrices import Array, project
from invrec.search.outlines.contour import Contour
from invrec.search.outlines.curves import QUICK, THOROUGH, CurveSearch, Evidence, Poses
from invrec.search.result import Verdict

LONGEST_SIDE = 2048
CONVINCING = 0.6
"""A whole shape that scores this much needs no second opinion."""

_LEAST_AREA = 30
_MOST_PARTS = 24
_LEAST_SEEN = 0.4
_MOST_CONTRADICTED = 0.06


class Scene:
    """A foreground, split into its connected parts."""

    def __init__(self, found: Foreground) -> None:
        self._found = found
        marked = (found.contrast > FAINT * found.contrast.max()).view(np.uint8)
        _, self._labels, self._stats, _ = cv2.connectedComponentsWithStats(marked)
        self.areas = self._stats[:, cv2.CC_STAT_AREA]
        self.parts = [part for part in range(1, len(self.areas)) if self.areas[part] >= _LEAST_AREA]
        self._rims = {part: self._rim(part) for part in self.parts}

    def _box(self, parts: list[int], margin: int) -> tuple[int, int, int, int]:
        low = np.maximum(self._stats[parts, :2].min(0) - margin, 0)
        width, height = (self._stats[parts, :2] + self._stats[parts, 2:4]).max(0) + margin - low
        return int(low[0]), int(low[1]), int(width), int(height)

    def _rim(self, part: int) -> Array:
        x, y, width, height = self._box([part], 0)
        mask = (self._labels[y : y + height, x : x + width] == part).view(np.uint8)
        rim = np.concatenate(cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0])[:, 0] + (x, y)
        return rim[:: len(rim) // 200 + 1]

    def groups(self) -> list[list[int]]:
        """Each part, and each cluster of neighbours that might be one object."""
        groups = [[part] for part in self.parts]
        if len(groups) > 1:
            rims = [self._rims[part] for part in self.parts]
            trees, boxes = [KDTree(rim) for rim in rims], self._stats[self.parts]
            i, j = np.triu_indices(len(rims), 1)
            low, high, sizes = boxes[:, :2], boxes[:, :2] + boxes[:, 2:4], boxes[:, 2:4].max(1)
            gaps = np.maximum(low[i] - high[j], low[j] - high[i]).max(1).astype(float)
            for pair in np.flatnonzero(gaps <= np.maximum(sizes[i], sizes[j])):  # boxes will do for the far ones
                gaps[pair] = trees[i[pair]].query(rims[j[pair]])[0].min()
            groups += [[] for _ in range(len(groups) - 1)]
            for node, (first, second, *_) in enumerate(linkage(gaps, "single"), len(rims)):
                groups[node] = groups[int(first)] + groups[int(second)]
        return [group for group in groups if len(group) <= _MOST_PARTS]

    def cutout(self, parts: list[int], longest: int) -> Cutout:
        x, y, width, height = self._box(parts, 3)
        labels = self._labels[y : y + height, x : x + width]
        own = np.isin(labels, parts).view(np.uint8)
        # Crumbs beside a part, such as the end of a thin leg, go with it.
        keep = own | (cv2.dilate(own, np.ones((7, 7), np.uint8)) & ((labels == 0) | (self.areas[labels] < _LEAST_AREA)))
        return Cutout.from_foreground(self._found.crop(x, y, width, height).only(keep), longest)

    def is_bare(self, points: Array) -> Array:
        """Whether points of the picture, (n, 2), show background. Beyond its edge nothing is known."""
        x, y = np.rint(project(np.linalg.inv(self._found.to_image), points)).astype(int).T
        height, width = self._labels.shape
        within = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        return within & (self._labels[y.clip(0, height - 1), x.clip(0, width - 1)] == 0)

    def lying_on(self, outline: Array) -> list[int]:
        """The parts whose rims mostly follow an outline, (n, 2), given in the picture's pixels."""
        own = project(np.linalg.inv(self._found.to_image), outline)
        tree, reach = KDTree(own), 3 + np.median(np.linalg.norm(np.diff(own, axis=0), axis=1))
        return [
            part
            for part, rim in self._rims.items()
            if np.mean(tree.query(rim, distance_upper_bound=reach)[0] < reach) > 0.8
        ]


def find(
    scene: Scene, decide: Callable[[Cutout], Verdict], curves: Callable[[], CurveSearch] | None, least: float
) -> list[Verdict]:
    """Whole shapes first, the largest groups of parts before their members; then outlines, in what is left."""
    wholes = []
    for group in scene.groups():
        try:
            verdict = decide(scene.cutout(group, 384))
        except BadInput:
            continue
        if len(verdict.classes) and verdict.scores[0] >= least:
            wholes.append((group, verdict))
    # A stray speck beside an object hardly changes its score, so size alone must not decide.
    wholes.sort(key=lambda whole: -scene.areas[whole[0]].sum() * whole[1].scores[0] ** 2)
    found: list[Verdict] = []
    taken: set[int] = set()

    def take(doubtful: bool) -> None:
        for group, verdict in wholes:
            if (verdict.scores[0] < CONVINCING) == doubtful and taken.isdisjoint(group):
                taken.update(group)
                found.append(verdict)

    take(doubtful=False)
    for part in sorted(scene.parts, key=lambda part: -scene.areas[part]):
        if curves is not None and part not in taken:
            for verdict, outline in _by_outlines(scene, Contour.of_cutout(scene.cutout([part], 640)), curves()):
                taken.update([part, *scene.lying_on(outline)])
                found.append(verdict)
    take(doubtful=True)
    return sorted(found, key=lambda verdict: -verdict.scores[0])


def _by_outlines(scene: Scene, contour: Contour, search: CurveSearch) -> Iterator[tuple[Verdict, Array]]:
    """The objects in one blob, with their outlines. The search goes on in what each leaves unexplained."""
    whole = Evidence.of(contour, int(np.clip(sum(curve.length() for curve in contour.curves) / 1.5, 128, 1024)), 0)
    unexplained, rest = np.ones(whole.points.shape[1], bool), contour
    while rest.curves and unexplained.sum() * whole.spacing > 40:
        evidence = whole[unexplained]
        for effort in (QUICK, THOROUGH):
            poses = search.search(rest, evidence, effort, in_crowd=True)
            if best := _believable(scene, contour, search, poses, evidence):
                break
        else:
            return
        verdict = search.verdict(best, contour, whole)
        yield verdict, project(contour.to_image, search.laid_out(best)[0][0].T)
        unexplained &= search.misfits(best, whole)[1][0] > 1.5**2
        rest = contour.near(whole.points[:, unexplained].T, whole.spacing + 1)


def _believable(scene: Scene, contour: Contour, search: CurveSearch, poses: Poses, evidence: Evidence) -> Poses | None:
    """The best pose of which enough is seen, closely enough, and which lays no part of its object on bare paper."""
    if not len(poses):
        return None
    points, normals, _ = search.laid_out(poses)
    squared = search.misfits(poses, evidence)[1]
    for row in range(len(poses)):
        pose, near = poses[[row]], squared[row] < 1.5**2
        bare = scene.is_bare(project(contour.to_image, (points[row] - 0.5 * normals[row]).T)).mean()
        seen = search.visible(pose, evidence)
        tightness = float(np.exp(-squared[row, near] / (2 * 0.45**2)).mean()) if near.any() else 0.0
        # Against bare paper, only a close fit to most of the blob shows that something pale lies on the object.
        is_close = tightness > 0.8 if bare <= _MOST_CONTRADICTED else tightness > 0.9 and near.mean() > 0.55
        if is_close and seen >= (0.3 if tightness > 0.95 else _LEAST_SEEN) and near.sum() * evidence.spacing > 50:
            return replace(pose, merit=np.array([tightness * seen**0.5]))
    return None
