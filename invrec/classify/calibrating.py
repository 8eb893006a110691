"""Learning a `Calibration` from the candidates in annotated scenes."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from invrec.base.scenes import MarkedScene, label_text
from invrec.classify.detections import LEAST_OVERLAP, Detections, image_boxes
from invrec.errors import some_of
from invrec.geometry.boxes import area_of, box_overlaps, shared_areas
from invrec.geometry.matrices import Array
from invrec.io.annotations.scenes import Scene, Thing
from invrec.search.calibration import IDEAL, UNITS, Calibration, Measured, Taught
from invrec.search.result import Match


class Settings(NamedTuple):
    folds: int = 5  # The scenes are split into this many folds, to report figures on scenes that were left out.
    freedom: float = 1.0  # This is the prior variance of a weight, in log odds for a unit of its measurement.
    # Candidates' worth of belief that the default rule is right at its threshold, and in its slope:
    default_weight: float = 6.0
    # That belief has half of its weight once the default rule has made this many errors in the scenes.
    some_errors: int = 3
    copy_weight: float = 3.0  # The belief that an exact copy is a match counts as this many candidates.
    # A right candidate outweighs a false one by the ratio of their numbers, kept within these bounds.
    object_weight: tuple[float, float] = (1.3, 3.0)
    # Two boxes are nested if this share of the smaller lies in the larger, as when one is drawn loosely.
    within: float = 0.85
    # The smaller box must also fill this share of the larger, as a box round the visible part does.
    least_fill: float = 0.3
    example_scale: float = 2.0  # This is the prior standard deviation of an example's offset, in log odds.
    # At most this many examples get an offset, since the regression's time grows as the cube of it.
    most_offsets: int = 300
    # The default rule's measurement is multiplied by this, so that the penalty hardly shrinks its weight.
    default_scale: float = 10.0


SETTINGS = Settings()

LEAST_TO_LEAVE_OUT = 2
"""Scenes that show a known object."""


@dataclass(frozen=True)
class Lesson:
    """The candidates of one scene, the likeliest first."""

    name: str
    things: list[Thing]
    """These are the marked objects of known classes, and those that count neither way."""
    labels: list[str]
    boxes: Array
    measured: list[Measured]
    targets: Array
    """A target is 1 for a right candidate, 0 for a false one, and -1 for one that counts neither way."""
    never_proposed: list[Thing]
    checksum: int

    @classmethod
    def of(cls, name: str, image: Array, scene: Scene, candidates: Sequence[Match], known: set[str]) -> "Lesson":
        things = [thing for thing in scene.things if thing.label is None or thing.label in known]
        labels, boxes = [label_text(each.label) for each in candidates], image_boxes(candidates, scene.size)
        truths = np.reshape([thing.box for thing in things], (-1, 4))
        counts = np.array([not (thing.is_crowd or thing.is_difficult) for thing in things], bool)
        shared, own, true = shared_areas(boxes, truths), area_of(boxes)[:, None], area_of(truths)
        is_nested = (shared > SETTINGS.within * np.minimum(own, true)) & (
            shared > SETTINGS.least_fill * np.maximum(own, true)
        )
        overlaps = box_overlaps(boxes, truths)
        is_there = (overlaps >= LEAST_OVERLAP) | is_nested | (~counts & (shared > LEAST_OVERLAP * own))
        targets, free = np.zeros(len(labels), int), counts.copy()
        for row, label in enumerate(labels):
            fits = is_there[row] & np.array([thing.label in (label, None) for thing in things], bool)
            if (fits & free).any():
                targets[row], free[np.argmax(overlaps[row] * (fits & free))] = 1, False
            elif fits.any():
                targets[row] = -1
        measured = [each._measured for each in candidates if each._measured]
        never_proposed = [things[row] for row in np.flatnonzero(free)]
        return cls(name, things, labels, boxes, measured, targets, never_proposed, zlib.crc32(image.data))

    @property
    def taught(self) -> Taught:
        is_accepted = np.isin(np.arange(len(self.targets)), Calibration.none().accepted(self.measured))
        errors, rows = (
            int(np.count_nonzero(self.targets == np.where(is_accepted, 0, 1))),
            np.flatnonzero(self.targets >= 0),
        )
        values = np.array([self.measured[row].values for row in rows], np.float32).reshape(-1, len(UNITS))
        examples = np.array([self.measured[row].example for row in rows], int)
        return Taught(self.checksum, values, examples, self.targets[rows] > 0, errors)


def earlier_scenes(calibration: Calibration | None, reset: bool) -> tuple[Taught, ...]:
    """Return the scenes that a further round of calibration adds to."""
    if calibration is None or reset:
        return ()
    if not calibration.scenes:
        raise ValueError(
            "This model's calibration is from a release that did not keep its scenes, so it cannot be added to. "
            "Give all your scenes, with reset=True or --reset."
        )
    return calibration.scenes


def check_labels(scenes: Iterable[MarkedScene], known: Sequence[str]) -> list[str]:
    """Returns the labels that the model does not know. It is an error if it knows none of them."""
    labels = {thing.label for scene in scenes for thing in scene.things if thing.label is not None}
    if labels and labels.isdisjoint(known):
        raise ValueError(f"The scenes mark {some_of(sorted(labels))}, but the model knows only {some_of(known)}.")
    return sorted(labels - set(known))


def fitted(lessons: Sequence[Lesson], earlier: Sequence[Taught] = ()) -> Calibration:
    """Fit a calibration on these scenes, and on the ``earlier`` ones that are not among them."""
    again = {each.checksum for each in lessons}
    scenes = (*(each for each in earlier if each.checksum not in again), *(each.taught for each in lessons))
    return replace(_regression(scenes), scenes=scenes)


def _regression(scenes: Sequence[Taught]) -> Calibration:
    """A logistic regression. Made-up candidates hold it to the default rule until the real ones outweigh them."""
    from sklearn.linear_model import LogisticRegression  # It is slow to import, and only calibrating needs it.

    if not (errors := sum(each.default_errors for each in scenes if len(each.values))):
        return Calibration.none()
    measurements = np.concatenate([each.values for each in scenes], dtype=float)
    targets = np.concatenate([each.are_right for each in scenes], dtype=int)
    examples = np.concatenate([each.examples for each in scenes])
    # The rule is corrected about the candidates that are in doubt, and the others should not move it.
    doubt = expit(measurements[:, 0]) * expit(-measurements[:, 0]) + np.abs(targets - expit(measurements[:, 0]))
    centre, units = np.average(measurements, 0, doubt), UNITS.copy()
    centre[0], units[0] = 0, 1 / SETTINGS.default_scale
    defaults = np.array([-2.0, 2.0, -2.0, 2.0])
    beliefs = np.tile(centre, (len(defaults), 1))
    beliefs[:, 0] = defaults
    rows, answers = np.vstack([measurements, beliefs, IDEAL]), np.r_[targets, 0, 0, 1, 1, 1]
    # They say that the default rule sometimes errs. Where the scenes hardly show that, they would only blur it.
    shares = expit(defaults * [-1, -1, 1, 1]) * errors / (errors + SETTINGS.some_errors)
    balance = np.clip(np.count_nonzero(targets == 0) / max(targets.sum(), 1), *SETTINGS.object_weight)
    weights = np.r_[np.where(targets, balance, 1), SETTINGS.default_weight * shares, SETTINGS.copy_weight]
    with_offset = _most_in_doubt(examples, doubt)
    own = sparse.csr_array(
        (np.ones(len(targets)), (np.arange(len(targets)), examples)), (len(rows), examples.max() + 1)
    )
    columns = sparse.hstack([(rows - centre) / units, SETTINGS.example_scale * own[:, with_offset]], format="csr")
    regression = LogisticRegression(C=SETTINGS.freedom, solver="newton-cholesky").fit(columns, answers, weights)
    slopes, offsets = np.split(regression.coef_[0], [len(units)])
    slopes, offsets = slopes / units, offsets * SETTINGS.example_scale
    intercept = float(regression.intercept_[0] - slopes @ centre)
    return Calibration(slopes, intercept, dict(zip(with_offset.tolist(), offsets.tolist(), strict=True)))


def _most_in_doubt(examples: Array, doubt: Array) -> Array:
    """The examples whose candidates the default rules were most often wrong or unsure about."""
    totals = np.bincount(examples, doubt)
    return np.argsort(-totals, kind="stable")[: min(np.count_nonzero(totals), SETTINGS.most_offsets)]


def left_out_figures(
    lessons: Sequence[Lesson], before: Calibration, earlier: Sequence[Taught]
) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Return `Detections.overall` before and after, with each scene judged by a calibration on the others.

    None if there are too few scenes for that.
    """
    shows_object = [bool((each.targets > 0).any() or each.never_proposed) for each in lessons]
    if sum(shows_object) < LEAST_TO_LEAVE_OUT:
        return None
    # Sorting gives every fold its share of the scenes that show an object.
    lessons = [lessons[row] for row in np.argsort(shows_object, kind="stable")]
    old, new, folds = Detections(), Detections(), min(SETTINGS.folds, len(lessons))
    others = [each for each in earlier if each.checksum not in {lesson.checksum for lesson in lessons}]
    for fold in range(folds):
        after = fitted([each for number, each in enumerate(lessons) if number % folds != fold], others)
        for lesson in lessons[fold::folds]:
            for detections, calibration in ((old, before), (new, after)):
                rows = calibration.accepted(lesson.measured)
                scores = expit([calibration.log_odds(lesson.measured[row]) for row in rows])
                detections.count(lesson.things, [lesson.labels[row] for row in rows], lesson.boxes[rows], scores)
    return old.overall(), new.overall()
