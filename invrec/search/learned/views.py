"""Finding the view through a trained classifier (Eq. 55 and 56c), without derivatives."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import softmax
from sklearn.metrics import euclidean_distances

from invrec.features.gradients import gradient_histograms
from invrec.foreground.cutout import Cutout
from invrec.foreground.segmentation import filled
from invrec.geometry.groups import Flexible
from invrec.geometry.matrices import Array, scale_of
from invrec.search.examples import Examples
from invrec.search.learned.alignment import align, looks_upright
from invrec.search.learned.class_fit import ClassFit
from invrec.search.learned.trials import Subject, Trials
from invrec.search.result import Verdict, Warp, posed_match
from invrec.search.views_allowed import WRONG_SIZE, ViewsAllowed


class Settings(NamedTuple):
    grid_budget: int = 200  # A query gets this many trial views, shared between its rotations and its starting warps.
    seeds: int = 3  # The best view of this many classes is refined. The right class is nearly always among them.
    rounds: int = 3  # The step is halved in each of this many rounds, and ends at about two degrees.
    # A squared unit of perspective costs this many nats, so that no class gains by a steep view.
    perspective_cost: float = 5.0
    bend_cost: float = 60.0  # A squared unit of bend costs this many nats, for the same reason.
    sampled: int = 100  # This many examples are checked for holes.
    share_with_holes: float = 0.05  # If this share of them has holes, a scene's regions are given holes too.
    least_hole: float = 0.03  # A hole has this share of its object's area, and anything smaller is a speck.
    temperature: float = 4.0  # Mismatches this close leave two frames about equally likely.


SETTINGS = Settings()

FEATURES_VERSION = 1
"""Raise this when the normalized images or their features change: model files then learn again from their examples."""

_ROTATION_STEP = np.radians(15)  # Gradient histograms tolerate half of this step.
_ROTATIONS = _ROTATION_STEP * ((np.arange(24) + 12) % 24 - 12)
# The first probes reach a little over half of the grid's spacing.
_FIRST_ROTATION_PROBE, _FIRST_PROBE = 0.6 * _ROTATION_STEP, 0.12


class Judge(Protocol):
    """A classifier of normalized images, whose classes are numbered."""

    sees_texture: bool
    """Otherwise an object is mass, as for the normalizers."""

    def extras(self, subject: Subject) -> Array:
        """What follows the image in each of an object's rows."""

    def fit(self, rows: Array, classes: Array, upright: bool) -> None: ...

    def opinions(self, rows: Array) -> tuple[Array, Array | None]:
        """The probabilities of the classes and, if it can tell, the quality of the fit to each."""


def _features(images: Array) -> Array:
    return gradient_histograms(images, 6, 12)


class LearnedSearch:
    def __init__(
        self,
        examples: Examples,
        allowed: ViewsAllowed,
        judge: Judge,
        size: int = 32,
        mismatch: Callable[[Array], Array] | None = None,
    ) -> None:
        group, mirror, max_rotation = allowed.group, allowed.mirror, allowed.max_rotation
        self.allowed = allowed
        self.examples, self.group, self.mirror, self.max_rotation = examples, group, mirror, max_rotation
        self.judge, self.size, self.mismatch = judge, size, mismatch
        starts = group.starts(601)
        self._free = np.flatnonzero(starts.any(0))
        self._penalty = (
            SETTINGS.bend_cost * group.penalty()
            if isinstance(group, Flexible)
            else SETTINGS.perspective_cost * starts.any(0)
        )
        rotations = _ROTATIONS[np.abs(_ROTATIONS) <= np.radians(max_rotation + 15)]
        count = max(7, SETTINGS.grid_budget // (len(rotations) * (1 + mirror)))
        self._grid = Trials.grid(rotations, mirror, starts[: 19 if count >= 19 else 7])
        self.state: dict[str, Array] = {}

    def fit(self, upright: bool | str, run: Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]) -> None:
        """``run`` maps a function over a list, perhaps in parallel."""
        classes = self.examples.classes
        members = [np.flatnonzero(classes == number) for number in range(classes.max() + 1)]
        if upright == "auto":
            upright = self.max_rotation < 180 or looks_upright([self._rotated(rows[:16]) for rows in members[:20]])
        chosen = np.zeros(len(classes), int)
        if not upright:
            chosen[np.concatenate(members)] = np.concatenate(list(run(self._aligned, members)))
        pairs = np.array_split(np.c_[np.arange(len(classes)), chosen], len(classes) // 64 + 1)
        rows, frames = map(np.concatenate, zip(*run(self._training_rows, pairs), strict=True))
        self.judge.fit(rows, classes, bool(upright))
        features = _features(rows[:, : self.size**2].reshape(-1, self.size, self.size))
        class_fit = ClassFit.of(features, classes)
        components, rest = class_fit.components(features)
        gaps = [
            np.sort(((components[own[1:400], None] - components[own[:1]]) ** 2).sum((1, 2)))[:1] + 2 * rest[own[0]]
            for own in members
        ]
        self.state = class_fit._asdict() | {
            "upright": np.array(upright),
            "frames": frames,
            "components": components,
            "usual_gap": np.array(np.median(np.concatenate(gaps)) + 0.01 if len(classes) > len(members) else 0.1),
        }

    def _subject(self, cutout: Cutout) -> Subject:
        return Subject(cutout, self.group, self.size)

    def _plain_trials(self) -> Trials:
        return Trials.grid(_ROTATIONS, self.mirror, self.group.starts(1))

    def _rotated(self, examples: Array) -> Array:
        trials, subjects = self._plain_trials(), (self._subject(self.examples.cutout(number)) for number in examples)
        return np.array([_features(subject.images(trials, subject.frames(trials)[0])) for subject in subjects])

    def _aligned(self, examples: Array) -> Array:
        return align(self._rotated(examples))

    def _training_rows(self, pairs: Array) -> tuple[Array, Array]:
        rows, frames, trials = [], [], self._plain_trials()
        for example, chosen in pairs:
            subject, trial = self._subject(self.examples.cutout(example, with_colour=True)), trials.take([chosen])
            frame = subject.frames(trial)[0]
            rows.append(
                np.concatenate([subject.images(trial, frame).ravel(), self.judge.extras(subject)], dtype=np.float32)
            )
            frames.append(subject.to_image @ frame[0])
        return np.array(rows), np.array(frames)

    def decide_all(self, cutouts: Iterable[Cutout], with_pose: bool, priors: Array | float = 1.0) -> list[Verdict]:
        """All the queries go through each stage together, so that a call to the classifier scores many trials.

        The ``priors`` multiply the odds of the classes.
        """
        subjects = [self._subject(cutout) for cutout in cutouts]
        if not subjects:
            return []
        grids = self._costs(subjects, [self._grid] * len(subjects))
        targets = [np.argsort(costs.min(0), kind="stable")[: SETTINGS.seeds] for costs in grids]
        seeds = [self._grid.take(costs[:, classes].argmin(0)) for costs, classes in zip(grids, targets, strict=True)]
        finalists, costs, _ = self._descend(subjects, seeds, targets)
        rows = []
        for subject, trials in zip(subjects, finalists, strict=True):
            images = subject.images(trials, subject.frames(trials)[0]).reshape(len(trials.rotation), -1)
            rows.append(np.hstack([images, np.tile(self.judge.extras(subject), (len(images), 1))], dtype=np.float32))
        probabilities, qualities = self.judge.opinions(np.concatenate(rows))
        verdicts = []
        for index, subject in enumerate(subjects):
            own = slice(index * len(targets[0]), (index + 1) * len(targets[0]))
            # Fit says which view is likely; the classifier has the last word on the class.
            weights = softmax(
                -costs[index] / (SETTINGS.temperature if self.mismatch is None else 0.1 * costs[index].std() + 1e-12)
            )
            odds = weights @ probabilities[own] * priors
            members = self._of_right_size(subject)
            if not members.all():
                odds = (odds + 1e-12) * np.isin(np.arange(len(odds)), self.examples.classes[members])
            quality = None if qualities is None else weights @ qualities[own]
            ranking = np.argsort(-odds, kind="stable")[: len(odds) if members.all() else np.count_nonzero(odds)]
            if not len(ranking):
                verdicts.append(Verdict.none(WRONG_SIZE))
            elif with_pose:
                verdicts.append(self._verdict(subject, grids[index][:, ranking[0]], ranking, odds, quality))
            else:
                verdicts.append(Verdict(ranking[:1], np.ones(1), np.ones(1)))
        return verdicts

    @cached_property
    def has_holes(self) -> bool:
        """Whether some of the examples do."""
        some = np.linspace(0, len(self.examples) - 1, min(len(self.examples), SETTINGS.sampled)).astype(int).tolist()
        masks = [(self.examples.cutout(number).cover > 127).view(np.uint8) for number in some]
        return bool(
            np.mean([filled(mask).sum() > (1 + SETTINGS.least_hole) * mask.sum() for mask in masks])
            > SETTINGS.share_with_holes
        )

    def strangeness(self, cutout: Cutout) -> float:
        """Return a cutout's distance from the nearest example at its best rotation, in the usual gaps within a class.

        That is a tenth of the work of `decide_all`, and does not ask the classifier.
        """
        subject, trials = self._subject(cutout), self._grid.take(np.flatnonzero(~self._grid.parameters.any(1)))
        seen, rest = self._class_fit().components(_features(subject.images(trials, subject.frames(trials)[0])))
        gaps = euclidean_distances(seen, self.state["components"], squared=True).min(1) + 2 * rest
        return float(gaps.min() / self.state["usual_gap"])

    def _of_right_size(self, subject: Subject) -> Array:
        """Which examples it could be."""
        if self.allowed.scale_range is None:
            return np.ones(len(self.examples), bool)
        size = scale_of(subject.view.cutout.to_image @ subject.view.frame)
        return self.allowed.admits_scale(size / scale_of(self.state["frames"]))

    def _costs(self, subjects: list[Subject], trials: list[Trials]) -> list[Array]:
        """Return mismatch plus penalty for each subject, (trials, classes). A trial that is not allowed costs most."""
        images, extra = [], []
        for subject, own in zip(subjects, trials, strict=True):
            frames, allowed = subject.frames(own)
            across = frames[:, :2, 0] * np.where(own.mirrored, -1, 1)[:, None]
            allowed &= np.abs(np.degrees(np.arctan2(across[:, 1], across[:, 0]))) <= self.max_rotation + 1e-6
            images.append(subject.images(own, frames))
            extra.append((own.parameters**2 @ self._penalty + 1e9 * ~allowed)[:, None])
        if self.mismatch is None:
            class_fit = self._class_fit()
            return [class_fit.mismatch(_features(own)) + more for own, more in zip(images, extra, strict=True)]
        mismatch = self.mismatch(np.concatenate(images).reshape(-1, self.size**2))
        return np.split(mismatch + np.concatenate(extra), np.cumsum([len(own) for own in images])[:-1])

    def _class_fit(self) -> ClassFit:
        return ClassFit(*(self.state[name] for name in ClassFit._fields))

    def _descend(
        self, subjects: list[Subject], seeds: list[Trials], targets: list[Array]
    ) -> tuple[list[Trials], list[Array], list[Array]]:
        """Probe each coordinate both ways, jump to where the parabolas through the probes are lowest, and halve.

        Returns the trials, their costs, and whether the last round moved none of them by a whole step.
        """
        width = 1 + len(self._free)
        probes = np.vstack([np.zeros(width), np.eye(width), -np.eye(width)])
        steps = np.r_[_FIRST_ROTATION_PROBE, np.full(width - 1, _FIRST_PROBE)]

        def moved(trials: Trials, offsets: Array) -> Trials:
            count = offsets.shape[-2]
            offsets = np.broadcast_to(offsets, (len(trials.rotation), count, width)).reshape(-1, width)
            rotation, mirrored, parameters = (np.repeat(column, count, 0) for column in trials)
            parameters[:, self._free] += offsets[:, 1:]
            return Trials(rotation + offsets[:, 0], mirrored, parameters)

        def costs_at(offsets: list[Array]) -> Array:
            found = self._costs(subjects, [moved(*pair) for pair in zip(seeds, offsets, strict=True)])
            return np.array(
                [
                    c.reshape(len(t), -1, c.shape[1])[np.arange(len(t)), :, t]
                    for c, t in zip(found, targets, strict=True)
                ]
            )

        for _ in range(SETTINGS.rounds):
            costs = costs_at([probes * steps] * len(seeds))
            here, ahead, behind = costs[..., :1], costs[..., 1 : 1 + width], costs[..., 1 + width :]
            jump = ((behind - ahead) / np.maximum(2 * (ahead + behind - 2 * here), 1e-9)).clip(-1, 1)[
                :, :, None
            ] * steps
            jumps = jump * [[1], [0.5]]
            costs = np.concatenate([costs, costs_at(list(jumps))], -1)
            offsets = np.concatenate([np.broadcast_to(probes * steps, (*costs.shape[:2], *probes.shape)), jumps], 2)
            best = np.take_along_axis(offsets, costs.argmin(-1)[..., None, None], 2)
            seeds, settled = (
                [moved(*pair) for pair in zip(seeds, best, strict=True)],
                (np.abs(best) < steps).all((2, 3)),
            )
            steps = steps / 2
        return seeds, list(costs.min(-1)), list(settled)

    def _verdict(
        self, subject: Subject, grid_costs: Array, ranking: Array, odds: Array, quality: Array | None
    ) -> Verdict:
        """Make the verdict with the warp that fits the winning class best, from the nearest of its examples."""
        (trial,), (cost,), (settled,) = self._descend(
            [subject], [self._grid.take([int(grid_costs.argmin())])], [ranking[:1]]
        )
        frame = subject.frames(trial)[0]
        components, rest = self._class_fit().components(_features(subject.images(trial, frame)))
        members = np.flatnonzero((self.examples.classes == ranking[0]) & self._of_right_size(subject))
        gaps = ((self.state["components"][members] - components) ** 2).sum(1) + 2 * rest
        example = int(members[gaps.argmin()])
        if quality is None:
            quality = odds / odds.max() / (1 + (gaps.min() / self.state["usual_gap"] / 2) ** 3)
        scores = np.minimum.accumulate(quality[ranking].clip(0, 1))
        to_example = self.state["frames"][example] @ np.linalg.inv(frame[0])
        target = self._subject(self.examples.cutout(example))
        warp = Warp(np.linalg.inv(subject.to_image), self.group, trial.parameters[0], to_example, target.to_image, True)
        match = posed_match(
            warp,
            target.view.hull,
            target.view.support,
            score=float(scores[0]),
            example=example,
            symmetry=target.view.symmetry,
            visible=1.0,
            mismatch_before=float(grid_costs.min()),
            mismatch_after=float(min(cost[0], grid_costs.min())),
            converged=bool(settled[0]),
        )
        return Verdict(ranking, scores, odds[ranking], match)
