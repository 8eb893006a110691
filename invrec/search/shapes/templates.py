"""The template search: shortlist by spectra, refine what is still in doubt, decide."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from invrec.foreground.cutout import DARK, Cutout
from invrec.foreground.palette import MOST_COLOUR_NATS, colour_nats
from invrec.geometry.groups import Flexible, MatrixGroup
from invrec.geometry.matrices import Array
from invrec.search.examples import Examples
from invrec.search.result import LOST, Match, Verdict, Warp, posed_match
from invrec.search.rows import best_of_each
from invrec.search.shapes import spectra
from invrec.search.shapes.candidates import COLOUR_FLOOR, FEWEST_STARTS, ODDS_POWER, Bank, Candidates
from invrec.search.shapes.handwriting import HandwritingSearch
from invrec.search.shapes.refinement import Refiner, Stage
from invrec.search.shapes.score import HALF_SCORE, score_as_seen, score_of
from invrec.search.shapes.screening import UNSURE, least_mismatch, screen
from invrec.search.view import FINEST, View
from invrec.search.views_allowed import WRONG_SIZE, ViewsAllowed


class Settings(NamedTuple):
    good_enough: float = 0.75  # A fit with this score needs no greater effort.
    same_drawing: float = 0.7  # Two people's drawings of one character never reach this score.
    twin_score: float = 0.9  # Two examples are one shape from this score.
    twin_colour_nats: float = 1.5  # The colours of one object under two lamps differ by fewer nats than this.
    twins_tried: int = 3  # Each example is refined against this many of its nearest.
    twin_shortlist: int = 32  # The shortlist for twins has this many entries beyond those of the example and its twins.
    noise_mismatch: float = 1e-5  # A smaller difference of mismatches means nothing, even after refining.
    far_rival: int = 2  # A rival with this many times the best cost is kept among the runners-up, whatever its size.
    views_kept: int = 256  # This many examples stay decoded, of some 300 kB each.


SETTINGS = Settings()

# Possible twins are refined within these mismatches: with one starting warp, and with many.
_TWIN_PROPOSAL = (0.4 * HALF_SCORE, 1.5 * HALF_SCORE)
_SCREENED = (2.5 * HALF_SCORE, 12 * HALF_SCORE)  # The right example lies within these mismatches before it is refined.
_SURELY_WHOLE = 0.3 * HALF_SCORE  # With so small a mismatch, nothing can be hidden.
_CLOSE_START = 0.5 * HALF_SCORE  # A lone class that starts within this mismatch needs no coarse stage.
_LEFT_OUT_COST = 4 * HALF_SCORE  # Leaving all of a query out would cost this much mismatch.
# Colour could overturn the ranking among fits within this many times the best mismatch.
_COLOUR_REACH = 3 * np.exp(MOST_COLOUR_NATS / ODDS_POWER)
_FOLDS = "no example can be laid over it without folding"


class Effort(NamedTuple):
    shortlist: int
    stages: tuple[Stage, ...]


# Each plan is tried only if those before it gave no convincing fit.
_LINEAR_PLANS = (Effort(160, (Stage(32, 8, 3, 4), Stage(FINEST, 4, 3, 6))),)
_BANKED_PLANS = (Effort(400, (Stage(32, 10, 3, 7), Stage(FINEST, 4, 3, 8))),)
_FLEXIBLE_PLANS = (
    Effort(1000, (Stage(24, 20, 10, 8), Stage(32, 6, 5, 10), Stage(FINEST, 3, 3, 10))),
    Effort(5000, (Stage(24, 160, 30, 9), Stage(32, 32, 8, 15), Stage(FINEST, 6, 3, 12))),
)


class Attempt(NamedTuple):
    refiner: Refiner
    best: Candidates
    rivals: dict[int, tuple[float, float]]
    """Each class has its last cost and mismatch."""

    @property
    def score(self) -> float:
        return float(score_of(self.best.mismatch[0]))


class TemplateSearch:
    def __init__(self, examples: Examples, allowed: ViewsAllowed) -> None:
        self.examples, self.allowed, self.group, self._bank = examples, allowed, allowed.group, Bank(allowed)
        self._is_banked = len(self._bank.starts) > 1
        self.plans: tuple[Effort, ...] = _BANKED_PLANS if self._is_banked else _LINEAR_PLANS
        self._handwriting = None
        if isinstance(self.group, Flexible):
            self.plans, self._handwriting = _FLEXIBLE_PLANS, HandwritingSearch(examples, allowed)
        self._make_cache()
        self.update()

    def _make_cache(self) -> None:
        self.view: Callable[[int], View] = lru_cache(SETTINGS.views_kept)(
            lambda index: self._view(self.examples.cutout(index))
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "view"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_cache()

    def _view(self, cutout: Cutout) -> View:
        return View(cutout, self.allowed.whiten)

    def _refiner(self, query: View) -> Refiner:
        return Refiner(query, self.view, self.allowed, self._bank.starts)

    def update(self) -> None:
        """Index the examples that are new."""
        if self._handwriting:
            self._handwriting.update()
        self._polarities = {bool(packed[0] & DARK) for packed in self.examples.packed}
        self._has_colours = any(map(self.examples.has_colour, range(len(self.examples))))
        self._bank.extend(len(self.examples), self.view)

    def screen(self, items: Sequence[Any] | Array, may_be_hidden: bool = False) -> Array:
        """The classes of those that need no search; `UNSURE` for the rest."""
        if self._handwriting or self.allowed.max_rotation < 180 or self.allowed.scale_range:
            return np.full(len(items), UNSURE)
        worst = _SURELY_WHOLE if may_be_hidden else _SCREENED[self._is_banked]
        return screen(items, self._bank.index, self.examples.classes[self._bank.owners], self.allowed, worst)

    def is_far(self, cutout: Cutout) -> bool:
        """Whether it is a plain shape that no example comes near as a whole."""
        is_outline_only = len(cutout.layers()) == 1
        return (
            is_outline_only
            and least_mismatch(cutout.cover, self._bank.index, self.allowed) > _SCREENED[self._is_banked]
        )

    def decide(self, cutout: Cutout, with_pose: bool, *, skip_refinement_above: float = 0.0) -> Verdict:
        """Without the pose, a search stops as soon as one class is left and scores ``skip_refinement_above``."""
        with_pose |= self.allowed.scale_range is not None
        attempts = self._attempts(cutout, skip_refinement_above if not with_pose and len(self.plans) == 1 else np.inf)
        if self._handwriting and self._handwriting.suits(cutout):
            attempt = next((attempt for attempt in attempts if attempt.refiner.query.cutout is cutout), None)
            if attempt is None or attempt.score < SETTINGS.same_drawing:
                return self._handwriting.decide(cutout)
        else:
            attempt = min(attempts, key=lambda attempt: attempt.best.cost[0], default=None)
        if attempt is None:
            return Verdict.none(WRONG_SIZE)
        if not np.isfinite(attempt.best.mismatch[0]):
            return Verdict.none(_FOLDS)
        return self._verdict(attempt, with_pose or attempt.score < skip_refinement_above)

    def nearest_classes(self, cutout: Cutout, count: int) -> Array:
        """Return the nearest classes by their spectra alone, with no refinement."""
        candidates = self._bank.propose(self._view(cutout), max(self.plans[0].shortlist, 4 * count), count)
        classes = self.examples.classes[candidates.example]
        return classes[best_of_each(classes, candidates.mismatch)[:count]]

    def _attempts(self, cutout: Cutout, enough: float) -> Iterator[Attempt]:
        query = self._view(cutout)
        # A textured object on another background keeps its intensities, but in a negative of the image they swap.
        if query.n_layers > 1 and (not cutout.dark) in self._polarities:
            enough, attempt = np.inf, self._search(self._view(cutout.negative()), self.plans[0], np.inf)
            if attempt and self.view(int(attempt.best.example[0])).cutout.dark != cutout.dark:
                yield attempt
        for plan in self.plans:
            if attempt := self._search(query, plan, enough):
                yield attempt
                if attempt.score >= SETTINGS.good_enough:
                    return
        may_be_lace = query.n_layers > 1 and self._bank.index.is_mostly_plain and cutout.taken == "cut_out"
        if may_be_lace and (attempt := self._search(self._view(cutout.unsplit()), self.plans[0], enough)):
            yield attempt
        # Bending magnifies the harm that a stray piece does to the moments.
        main = cutout.main_part() if isinstance(self.group, Flexible) else None
        if main and (attempt := self._search(self._view(main), self.plans[-1], enough)):
            penalty = _LEFT_OUT_COST * (1 - main.cover.sum() / cutout.cover.sum())
            yield attempt._replace(best=replace(attempt.best, mismatch=attempt.best.mismatch + penalty))

    def _search(self, query: View, plan: Effort, enough: float) -> Attempt | None:
        """Search until one class is left that scores ``enough``. Return None where nothing has the right size."""
        candidates = self._with_colours(query, self._bank.propose(query, plan.shortlist, plan.stages[0].width))
        refiner, rivals = self._refiner(query), self._by_class(candidates)
        for stage in plan.stages:
            if not len(candidates):
                break
            candidates, is_last = _in_doubt(candidates, stage), stage is plan.stages[-1]
            if len(set(self.examples.classes[candidates.example].tolist())) == 1:
                if score_of(candidates.mismatch[0]) >= enough:
                    break
                if candidates.mismatch[0] < _CLOSE_START and not (is_last or self._is_banked):
                    continue
                if (
                    is_last
                    and enough < 1
                    and score_of((unrefined := refiner.measured(candidates[:1])).mismatch) >= enough
                ):
                    candidates = unrefined
                    break
            candidates = refiner.refined(candidates, stage)
            rivals |= self._by_class(candidates)
            candidates = self._of_right_size(query, candidates, not is_last)
        if not len(candidates):
            return None
        if self.allowed.scale_range:  # A class of the wrong size is no rival.
            near, least = self._by_class(candidates), SETTINGS.far_rival * candidates.cost.min()
            rivals = {number: fit for number, fit in rivals.items() if number in near or fit[0] > least}
        return Attempt(refiner, candidates[[candidates.cost.argmin()]], rivals)

    def _of_right_size(self, query: View, candidates: Candidates, is_rough: bool) -> Candidates:
        if self.allowed.scale_range is None:
            return candidates
        local = self.group.derivative(candidates.parameters, candidates.frame[:, :2, 2:])[:, 0]
        scales = self._bank.scales(query, candidates.example, local @ candidates.frame[:, :2, :2])
        return candidates[self.allowed.admits_scale(scales, slack=is_rough)]

    def _with_colours(self, query: View, candidates: Candidates) -> Candidates:
        """Colours are looked at only where they could change the answer."""
        if not (self._has_colours and len(candidates)) or query.cutout.image is None or query.cutout.image.ndim == 2:
            return candidates
        close = candidates.example[candidates.mismatch < _COLOUR_REACH * (candidates.mismatch.min() + COLOUR_FLOOR)]
        if len(set(self.examples.classes[close].tolist())) < 2 or not any(map(self.examples.has_colour, close)):
            return candidates
        examples, rows = np.unique(candidates.example, return_inverse=True)
        nats = np.array([colour_nats(query.cutout.palette, self.examples.palette(n)) for n in examples.tolist()])[rows]
        return replace(candidates, colour=nats - nats.min())

    def follow(self, cutout: Cutout, last: Match) -> Verdict:
        """Fit one example, starting from its warp in the last frame, both as it was and re-centred."""
        example, warp = last.example, last._warp
        if example is None or warp is None or warp.group is not self.group:
            return Verdict.none(LOST)
        could_be_negative = cutout.dark != self.view(example).cutout.dark and len(cutout.layers()) > 1
        readings = [cutout, cutout.negative()] if could_be_negative else [cutout]
        return max((self._follow(each, example, warp) for each in readings), key=lambda verdict: verdict.score)

    def _follow(self, cutout: Cutout, example: int, warp: Warp) -> Verdict:
        refiner, starts = self._refiner(self._view(cutout)), np.stack([self._bank.starts[0], warp.parameters])
        stayed = warp.from_query @ cutout.to_image @ refiner.query.frame
        moved = spectra.warped_spectra(self.view(example), self.group, starts)[1][-1].copy()
        left, _, right = np.linalg.svd(np.linalg.solve(moved, stayed)[:2, :2])
        moved[:2, :2] = moved[:2, :2] @ left @ right
        candidates = Candidates.of(np.full(2, example), np.stack([stayed, moved]), starts[[1, 1]], np.zeros(2))
        for stage in self.plans[0].stages[-2:]:
            candidates = refiner.refined(candidates, stage)
            candidates = self._of_right_size(refiner.query, candidates[[candidates.mismatch.argmin()]], False)
            if not len(candidates) or not np.isfinite(candidates.mismatch[0]):
                return Verdict.none(LOST)
        return self._verdict(Attempt(refiner, candidates, {}), True)

    def twins(self, first: int = 0) -> Iterator[tuple[int, int]]:
        """Pairs of examples, one of them numbered ``first`` or later, that are one shape but of two classes."""
        classes = self.examples.classes
        shortlist = SETTINGS.twin_shortlist + (1 + SETTINGS.twins_tried) * min(len(self._bank.starts), FEWEST_STARTS)
        for example in range(first, len(self.examples)):
            query = self.view(example)
            candidates = self._bank.propose(query, shortlist, 1 + SETTINGS.twins_tried, classes == classes[example])
            close = best_of_each(candidates.example, candidates.mismatch)[: SETTINGS.twins_tried]
            if len(close := close[candidates.mismatch[close] < _TWIN_PROPOSAL[self._is_banked]]):
                candidates = self._refiner(query).refined(candidates[close], self.plans[0].stages[-1])
                candidates = self._of_right_size(
                    query, candidates[score_of(candidates.mismatch) > SETTINGS.twin_score], False
                )
                others = candidates.example.tolist()
                yield from ((example, other) for other in others if self._alike_in_colour(example, other))

    def _alike_in_colour(self, *examples: int) -> bool:
        first, second = map(self.examples.palette, examples)
        return first is None or second is None or colour_nats(first, second) < SETTINGS.twin_colour_nats

    def _by_class(self, candidates: Candidates) -> dict[int, tuple[float, float]]:
        costs = candidates.cost
        worst_first = np.argsort(-costs)
        classes = self.examples.classes[candidates.example[worst_first]].tolist()
        fits = zip(costs[worst_first].tolist(), candidates.mismatch[worst_first].tolist(), strict=True)
        return dict(zip(classes, fits, strict=True))

    def _verdict(self, attempt: Attempt, with_pose: bool) -> Verdict:
        refiner, best, rivals = attempt
        query, example = refiner.query, int(best.example[0])
        winner = int(self.examples.classes[example])
        if not with_pose:
            return _ranking(winner, float(best.cost[0]), attempt.score, rivals)
        best, before = refiner.safe(best)
        mismatch = float(best.mismatch[0])
        if not np.isfinite(mismatch):
            return Verdict.none(_FOLDS)
        target, score = self.view(example), float(score_of(mismatch))
        from_cutout = best.frame[0] @ np.linalg.inv(query.frame)
        if isinstance(self.group, MatrixGroup):
            to_example = target.unit @ self.group.matrix(best.parameters)[0] @ from_cutout
            score = score_as_seen(mismatch, query, target, to_example / to_example[2, 2])
        disc = target.cutout.to_image @ target.unit
        match = posed_match(
            Warp(from_cutout @ np.linalg.inv(query.cutout.to_image), self.group, best.parameters[0], disc, disc),
            target.hull,
            target.support,
            score=score,
            example=example,
            symmetry=target.symmetry,
            visible=1.0,
            mismatch_before=before,
            mismatch_after=mismatch,
            converged=bool(best.converged[0]),
        )
        return replace(_ranking(winner, float(best.cost[0]), score, rivals), match=match)


def _in_doubt(candidates: Candidates, stage: Stage) -> Candidates:
    """Keep the contenders, best first. Each example gets only a few, lest its near misses crowd out the others."""
    costs = candidates.cost
    rows = best_of_each(candidates.example, costs, max(2, stage.width // 4 + stage.width // 8))[: stage.width]
    return candidates[rows[costs[rows] <= stage.doubt * costs[rows[0]] + spectra.ROUGH]]


def _ranking(winner: int, cost: float, score: float, rivals: dict[int, tuple[float, float]]) -> Verdict:
    others = sorted(
        (max(each, cost), min(score_of(raw), score), key) for key, (each, raw) in rivals.items() if key != winner
    )
    costs, scores, classes = map(np.array, zip((cost, score, winner), *others, strict=True))
    is_rival = np.where(classes == winner, 1, 0.999)  # Exact ties go to the winner too.
    odds = ((cost + SETTINGS.noise_mismatch) / (costs + SETTINGS.noise_mismatch)) ** ODDS_POWER
    return Verdict(classes, np.minimum.accumulate(scores) * is_rival, odds * is_rival)
