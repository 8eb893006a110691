"""What `find` reports, held against annotated scenes. The rules are those of COCO, at an overlap of a half."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from invrec.base.scenes import label_text
from invrec.geometry.boxes import area_of, box_overlaps, shared_areas
from invrec.geometry.matrices import Array
from invrec.inspection.defects import Defect
from invrec.io.annotations.scenes import Scene, Thing
from invrec.search.result import Match

LEAST_OVERLAP = 0.5  # A report is right from this intersection over union, as in COCO and Pascal VOC.
_RECALLS = np.linspace(0, 1, 101)
_ROOM_BELOW = 0.8  # Where every report is worth keeping, the next is taken to have this share of the weakest score.
_KEPT = 24  # A report shows this many of the worst scenes.


@dataclass(frozen=True)
class SceneResult:
    """What was found in one image."""

    picture: Any
    size: tuple[int, int]
    found: list[Match]
    rejected: list[Match]
    is_blank: bool = False
    false: list[Match] = field(default_factory=list)
    """These are the matches in ``found`` that the annotations do not bear out."""
    missed: list[Thing] = field(default_factory=list)
    defects: list[list[Defect]] | None = None
    """Each match in ``found`` has a list of defects, if they were inspected."""
    panels: dict[int, list[Array]] = field(default_factory=dict)
    """Some matches have thumbnails, by their positions: the example, the straightened part and the difference."""

    def boxes(self) -> Array:
        return image_boxes(self.found, self.size)


def image_boxes(matches: Sequence[Match], size: tuple[int, int]) -> Array:
    """Return the boxes as annotations give them: clipped to the image, which spans from 0 to its size."""
    return (np.reshape([match.box for match in matches], (-1, 4)) + 0.5).clip(0, size * 2)


@dataclass
class Detections:
    scenes: int = 0
    present: Counter[str] = field(default_factory=Counter)
    reports: defaultdict[str, list[tuple[float, bool]]] = field(default_factory=lambda: defaultdict(list))
    """Each class has the score of each report, and whether it is right."""
    _worst: list[tuple[int, int, SceneResult]] = field(default_factory=list)

    def count(
        self, things: list[Thing], labels: list[str], boxes: Array, scores: Array
    ) -> tuple[list[int], list[Thing]]:
        """Best first, each report takes the free box of its class that it overlaps most.

        Returns the numbers of the false reports, and what was missed.
        """
        self.scenes += 1
        truths = np.reshape([thing.box for thing in things], (-1, 4))
        is_crowd = np.array([thing.is_crowd or thing.label is None for thing in things], bool)
        counts = ~is_crowd & ~np.array([thing.is_difficult for thing in things], bool)
        within = shared_areas(boxes, truths) / np.maximum(area_of(boxes), 1e-12)[:, None]
        free, false = np.ones(len(things), bool), []
        self.present.update(str(thing.label) for thing, counted in zip(things, counts, strict=True) if counted)
        for row, overlaps in enumerate(np.where(is_crowd, within, box_overlaps(boxes, truths))):
            fits = (
                np.array([thing.label in (labels[row], None) for thing in things], bool)
                & free
                & (overlaps >= LEAST_OVERLAP)
            )
            if (fits & counts).any():
                free[np.argmax(overlaps * (fits & counts))] = False
                self.reports[labels[row]].append((float(scores[row]), True))
            elif not fits.any():
                false.append(row)
                self.reports[labels[row]].append((float(scores[row]), False))
        return false, [things[row] for row in np.flatnonzero(free & counts)]

    def add(self, scene: Scene, searched: SceneResult) -> None:
        labels, scores = (
            [label_text(each.label) for each in searched.found],
            np.array([each.score for each in searched.found]),
        )
        rows, missed = self.count(scene.things, labels, searched.boxes(), scores)
        false = [searched.found[row] for row in rows]
        if false or missed:
            judged = replace(searched, false=false, missed=missed)
            heapq.heappush(self._worst, (len(false) + len(missed), -self.scenes, judged))
            if len(self._worst) > _KEPT:
                heapq.heappop(self._worst)

    def worst(self) -> list[SceneResult]:
        return [searched for *_, searched in sorted(self._worst, key=lambda entry: entry[:2], reverse=True)]

    def per_class(self) -> list[dict[str, Any]]:
        labels = sorted({*self.present, *self.reports})
        return [{"label": label} | _figures(self.reports.get(label, []), self.present[label]) for label in labels]

    def overall(self) -> dict[str, Any]:
        """The average precision is the mean over the classes that are present."""
        each = [row["average_precision"] for row in self.per_class() if row["count"]]
        return _figures(self._all(), self.present.total()) | {
            "average_precision": float(np.mean(each)) if each else None
        }

    def suggested_min_score(self) -> float | None:
        """The one with the best harmonic mean of recall and precision, midway to the next report below it."""
        scores, hits = _ranked(self._all())
        if not hits.any():
            return None
        below = np.r_[scores[1:], 0]
        f1 = hits / (np.arange(1, len(hits) + 1) + self.present.total()) * (scores > below)
        last = int(f1.argmax())
        lower = below[last] if last < len(hits) - 1 else _ROOM_BELOW * scores[last]
        return float(np.floor(500 * (scores[last] + lower)) / 1000)

    def _all(self) -> list[tuple[float, bool]]:
        return [report for reports in self.reports.values() for report in reports]


def _ranked(reports: list[tuple[float, bool]]) -> tuple[Array, Array]:
    """The scores, best first, and how many reports are right down to each."""
    scores, are_right = np.reshape(reports, (-1, 2)).T
    order = np.argsort(-scores, kind="stable")
    return scores[order], np.cumsum(are_right[order])


def _figures(reports: list[tuple[float, bool]], count: int) -> dict[str, Any]:
    hits = _ranked(reports)[1]
    right = int(hits[-1]) if reports else 0
    best_from = np.maximum.accumulate((hits / np.arange(1, len(hits) + 1))[::-1])[::-1]
    precisions = np.r_[best_from, 0][np.searchsorted(hits / max(count, 1), _RECALLS)]
    return {
        "count": count,
        "found": right,
        "false": len(reports) - right,
        "recall": right / count if count else None,
        "precision": right / len(reports) if reports else None,
        "f1": 2 * right / (count + len(reports)) if count or reports else None,
        "average_precision": float(precisions.mean()) if count else None,
    }
