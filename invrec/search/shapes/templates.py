"""The template search: shortlist by spectra, refine what is still in doubt, decide."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from invrec.foreground.cutout import DARK, Cutout
from invrec.foreground.palette import MOST_COLOUR_NATS, colour_nats
from invrec.geometry.groups import Flexible, MatrixGroup
from invrec.geometry.matrices import Array, flip_where, move, pixel_grid, scale_of, turn, turn_of, window
from invrec.geometry.optimize import minimize
from invrec.geometry.registration import Registration
from invrec.search.examples import Examples
from invrec.search.result import LOST, Match, Verdict, Warp, posed_match
from invrec.search.rows import Rows, best_of_each
from invrec.search.shapes import spectra
from invrec.search.shapes.handwriting import HandwritingSearch
from invrec.search.shapes.score import HALF_SCORE, score_as_seen, score_of
from invrec.search.shapes.screening import UNSURE, screen
from invrec.search.shapes.spectra import TURNS, SpectrumIndex
from invrec.search.view import FINEST, View, finer
from invrec.search.views_allowed import WRONG_SIZE, ViewsAllowed

_STIFFNESS = 0.0005
_TURN_SLACK = 1.0  # degrees
_SIZE_SLACK = 12.0  # percent, for a size that is known only from moments
_STARTS, _FEWEST_STARTS, _START_BUDGET = 601, 37, 50_000  # for one example, and for all together
_RETREAT = 0.75  # a start that folds a query is tried again with this share of its bend or perspective
_GOOD_ENOUGH = 0.75  # a score that needs no further plan
_SAME_DRAWING = 0.7  # two hands never fit each other this well
_TWIN_SCORE = 0.9
_TWIN_COLOUR_NATS = 1.5  # one object under two lamps differs by less
_TWIN_PROPOSAL = (0.4 * HALF_SCORE, 1.5 * HALF_SCORE)  # mismatches worth refining, with one start and with a bank
_SCREENED = (2.5 * HALF_SCORE, 8 * HALF_SCORE)  # and those within which the right example lies before refining
_SURELY_WHOLE = 0.3 * HALF_SCORE
_LEFT_OUT_COST = 4 * HALF_SCORE  # for leaving all of a query out
_NOISE_MISMATCH = 1e-5  # a difference that means nothing, even after refining
_ODDS_POWER = 6  # of the ratio of two mismatches
_COLOUR_FLOOR = 1e-4  # a mismatch that every fit is taken to have, so that colour decides between exact ones
_FOLDS = "no example can be laid over it without folding"
_VIEWS_KEPT = 256


class Stage(NamedTuple):
    """Refine, on a canvas of ``side``, at most ``width`` candidates within ``doubt`` times the best mismatch."""

    side: int
    width: int
    doubt: float
    steps: int


class Plan(NamedTuple):
    shortlist: int
    stages: tuple[Stage, ...]


# Each plan is tried only if those before it gave no convincing fit.
_LINEAR_PLANS = (Plan(160, (Stage(32, 8, 3, 4), Stage(FINEST, 4, 3, 6))),)
_BANKED_PLANS = (Plan(600, (Stage(32, 12, 4, 7), Stage(FINEST, 4, 3, 8))),)
_FLEXIBLE_PLANS = (
    Plan(1000, (Stage(24, 20, 10, 8), Stage(32, 6, 5, 10), Stage(FINEST, 3, 3, 10))),
    Plan(5000, (Stage(24, 160, 30, 9), Stage(32, 32, 8, 15), Stage(FINEST, 6, 3, 12))),
)


@dataclass(frozen=True)
class Candidates(Rows):
    """Ways in which the query might be an example."""

    frame: Array
    """From the query's canonical coordinates to where the group acts."""
    start: Array
    parameters: Array
    mismatch: Array
    converged: Array
    colour: Array
    """What their colours speak against them, in nats."""

    @property
    def cost(self) -> Array:
        """What they are ranked by. Only the mismatch goes into the score."""
        return (
            self.mismatch + (self.mismatch + _COLOUR_FLOOR) * np.expm1(self.colour / _ODDS_POWER)
            if self.colour.any()
            else self.mismatch
        )


class Attempt(NamedTuple):
    query: View
    best: Candidates
    rivals: dict[int, tuple[float, float]]
    """Each class's last cost and mismatch."""

    @property
    def score(self) -> float:
        return float(score_of(self.best.mismatch[0]))


class TemplateSearch:
    def __init__(self, examples: Examples, allowed: ViewsAllowed) -> None:
        self.examples, self.allowed, self.group = examples, allowed, allowed.group
        self.starts = self.group.starts(_STARTS)
        self.plans: tuple[Plan, ...] = _LINEAR_PLANS if len(self.starts) == 1 else _BANKED_PLANS
        self._handwriting = None
        if isinstance(self.group, Flexible):
            self.plans, self._handwriting = _FLEXIBLE_PLANS, HandwritingSearch(examples, allowed)
        self._retreat = np.where(self.starts.any(0), _RETREAT, 1)
        self._owner, self._start, self._frames = np.empty(0, int), np.empty(0, int), np.empty((0, 3, 3))
        self._radii = np.empty(0)
        """Each example's, in the pixels of its image."""
        self._index: SpectrumIndex | None = None
        self._make_cache()
        self.update()

    def _make_cache(self) -> None:
        self.view: Callable[[int], View] = lru_cache(_VIEWS_KEPT)(lambda index: self._view(self.examples.cutout(index)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "view"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_cache()

    def _view(self, cutout: Cutout) -> View:
        return View(cutout, self.allowed.whiten)

    def update(self) -> None:
        """Index the examples that are new."""
        if self._handwriting:
            self._handwriting.update()
        self._polarities = {bool(packed[0] & DARK) for packed in self.examples.packed}
        new = range(self._owner[-1] + 1 if len(self._owner) else 0, len(self.examples))
        banks, radii = [], []
        for number in new:  # later examples get fewer starts, so that the index stops growing fast
            view, count = self.view(number), max(_FEWEST_STARTS, _START_BUDGET // (number + 1))
            banks.append(spectra.warped_spectra(view, self.group, self.starts[:count]))
            radii.append(scale_of(view.cutout.to_image @ view.unit))
        self._radii = np.r_[self._radii, radii]
        starts, frames, blocks = zip(*banks, strict=True)
        self._owner = np.r_[self._owner, np.repeat(new, [len(start) for start in starts])]
        self._start, self._frames = np.concatenate([self._start, *starts]), np.concatenate([self._frames, *frames])
        self._index = SpectrumIndex.of([*([self._index.spectra] if self._index else []), *blocks])

    def screen(self, items: Sequence[Any] | Array, may_be_hidden: bool = False) -> Array:
        """The classes of those that need no search; `UNSURE` for the rest."""
        assert self._index is not None
        allowed = self.allowed
        if self._handwriting or allowed.max_rotation < 180 or allowed.scale_range:
            return np.full(len(items), UNSURE)
        worst = _SURELY_WHOLE if may_be_hidden else _SCREENED[len(self.starts) > 1]
        return screen(items, self._index, self.examples.classes[self._owner], allowed, worst)

    def decide(self, cutout: Cutout, with_pose: bool, *, hasty_from: float = 0.0) -> Verdict:
        """Without the pose, a search stops as soon as one class is left and scores ``hasty_from``."""
        with_pose |= self.allowed.scale_range is not None
        attempts = self._attempts(cutout, hasty_from if not with_pose and len(self.plans) == 1 else np.inf)
        if self._handwriting and self._handwriting.suits(cutout):
            attempt = next((attempt for attempt in attempts if attempt.query.cutout is cutout), None)
            if attempt is None or attempt.score < _SAME_DRAWING:
                return self._handwriting.decide(cutout)
        else:
            attempt = min(attempts, key=lambda attempt: attempt.best.cost[0], default=None)
        if attempt is None:
            return Verdict.none(WRONG_SIZE)
        if not np.isfinite(attempt.best.mismatch[0]):
            return Verdict.none(_FOLDS)
        return self._verdict(attempt, with_pose or attempt.score < hasty_from)

    def _attempts(self, cutout: Cutout, hasty: float) -> Iterator[Attempt]:
        query = self._view(cutout)
        # A textured object on another background keeps its tones, but in a negative of the picture they swap.
        if query.n_layers > 1 and (not cutout.dark) in self._polarities:
            hasty, attempt = np.inf, self._search(self._view(cutout.negative()), self.plans[0], np.inf)
            if attempt and self.view(int(attempt.best.example[0])).cutout.dark != cutout.dark:
                yield attempt
        for plan in self.plans:
            if attempt := self._search(query, plan, hasty):
                yield attempt
                if attempt.score >= _GOOD_ENOUGH:
                    return
        # Bending magnifies the harm that a stray piece does to the moments.
        main = cutout.main_part() if isinstance(self.group, Flexible) else None
        if main and (attempt := self._search(self._view(main), self.plans[-1], hasty)):
            penalty = _LEFT_OUT_COST * (1 - main.cover.sum() / cutout.cover.sum())
            yield attempt._replace(best=replace(attempt.best, mismatch=attempt.best.mismatch + penalty))

    def _search(self, query: View, plan: Plan, hasty: float) -> Attempt | None:
        """It stops once one class is left, scoring ``hasty``. None where nothing has the right size."""
        candidates = self._with_colours(query, self._propose(query, plan.shortlist, plan.stages[0].width))
        rivals = self._by_class(candidates)
        for stage in plan.stages if len(candidates) else ():
            # Near misses of one example would crowd out the other examples.
            costs = candidates.cost
            rows = best_of_each(candidates.example, costs, max(2, stage.width // 4 + stage.width // 8))[: stage.width]
            candidates = candidates[rows[costs[rows] <= stage.doubt * costs[rows[0]] + spectra.ROUGH]]
            is_alone = len(set(self.examples.classes[candidates.example].tolist())) == 1
            if is_alone and score_of(candidates.mismatch[0]) >= hasty:
                break
            candidates = self._refine(query, candidates, stage)
            rivals |= self._by_class(candidates)
            candidates = self._of_right_size(query, candidates, stage is not plan.stages[-1])
            if not len(candidates):
                break
        if not len(candidates):
            return None
        if self.allowed.scale_range:  # a class of the wrong size is no rival
            near = self._by_class(candidates)
            rivals = {
                number: fit for number, fit in rivals.items() if number in near or fit[0] > min(near.values())[0] * 2
            }
        return Attempt(query, candidates[[candidates.cost.argmin()]], rivals)

    def _of_right_size(self, query: View, candidates: Candidates, is_rough: bool) -> Candidates:
        if self.allowed.scale_range is None:
            return candidates
        local = self.group.derivative(candidates.parameters, candidates.frame[:, :2, 2:])[:, 0]
        scales = self._scales(query, candidates.example, local @ candidates.frame[:, :2, :2])
        return candidates[self.allowed.admits_scale(scales, slack=is_rough)]

    def _scales(self, query: View, examples: Array, frames: Array) -> Array:
        """``frames`` go from the query's canonical coordinates to each example's unit ones."""
        return scale_of(query.cutout.to_image @ query.frame) / (scale_of(frames) * self._radii[examples])

    def _with_colours(self, query: View, candidates: Candidates) -> Candidates:
        """Colours are looked at only where they could change the answer."""
        if query.cutout.image is None or query.cutout.image.ndim == 2 or not len(candidates):
            return candidates
        reach = 3 * np.exp(MOST_COLOUR_NATS / _ODDS_POWER) * (candidates.mismatch.min() + _COLOUR_FLOOR)
        close = candidates.example[candidates.mismatch < reach]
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
        return max(
            (self._follow(each, example, warp) for each in self._readings(cutout, example)), key=lambda v: v.score
        )

    def _readings(self, cutout: Cutout, example: int) -> list[Cutout]:
        could_be_negative = cutout.dark != self.view(example).cutout.dark and len(cutout.layers()) > 1
        return [cutout, cutout.negative()] if could_be_negative else [cutout]

    def _follow(self, cutout: Cutout, example: int, warp: Warp) -> Verdict:
        query, target = self._view(cutout), self.view(example)
        stayed = warp.from_query @ cutout.to_image @ query.frame
        _, centres = spectra.warped_spectra(target, self.group, np.stack([self.starts[0], warp.parameters]))[:2]
        left, _, right = np.linalg.svd(np.linalg.solve(centres[-1], stayed)[:2, :2])
        moved = centres[-1].copy()
        moved[:2, :2] = moved[:2, :2] @ left @ right
        start = np.stack([warp.parameters] * 2)
        candidates = Candidates(
            np.full(2, example), np.stack([stayed, moved]), start, start, np.zeros(2), np.zeros(2, bool), np.zeros(2)
        )
        for stage in self.plans[0].stages[-2:]:
            candidates = self._refine(query, candidates, stage)
            candidates = candidates[[candidates.mismatch.argmin()]]
        if not np.isfinite(candidates.mismatch[0]):
            return Verdict.none(LOST)
        return self._verdict(Attempt(query, candidates, {}), True)

    def twins(self, first: int = 0) -> Iterator[tuple[int, int]]:
        """Pairs of examples, one of them numbered ``first`` or later, that are one shape but of two classes."""
        for example in range(first, len(self.examples)):
            query = self.view(example)
            shortlist = 32 + 4 * min(len(self.starts), _FEWEST_STARTS)
            candidates = self._propose(query, shortlist, 4, self.examples.classes[example])
            close = best_of_each(candidates.example, candidates.mismatch)[:3]
            close = close[candidates.mismatch[close] < _TWIN_PROPOSAL[len(self.starts) > 1]]
            if len(close):
                candidates = self._refine(query, candidates[close], self.plans[0].stages[-1])
                candidates = self._of_right_size(query, candidates[score_of(candidates.mismatch) > _TWIN_SCORE], False)
                yield from (
                    (example, other) for other in candidates.example.tolist() if self._alike_in_colour(example, other)
                )

    def _alike_in_colour(self, *examples: int) -> bool:
        first, second = map(self.examples.palette, examples)
        return first is None or second is None or colour_nats(first, second) < _TWIN_COLOUR_NATS

    def _by_class(self, candidates: Candidates) -> dict[int, tuple[float, float]]:
        costs = candidates.cost
        worst_first = np.argsort(-costs)
        classes = self.examples.classes[candidates.example[worst_first]].tolist()
        fits = zip(costs[worst_first].tolist(), candidates.mismatch[worst_first].tolist(), strict=True)
        return dict(zip(classes, fits, strict=True))

    def _propose(self, query: View, shortlist: int, width: int, not_class: int | None = None) -> Candidates:
        """The best turns of the best entries."""
        assert self._index is not None
        own = spectra.spectrum(query)
        admitted = None
        if self.allowed.scale_range:
            admitted = self.allowed.admits_scale(self._scales(query, self._owner, self._frames), _SIZE_SLACK)
        entries = self._index.shortlist(own, shortlist, admitted)
        if not len(entries):
            return Candidates(entries, self._frames[:0], self.starts[:0], self.starts[:0], *np.empty((3, 0)))
        distances = self._index.distances(own, entries, self.allowed.mirror)
        if not_class is not None:
            distances[self.examples.classes[self._owner[entries]] == not_class] = np.inf
        bounded = distances if self.allowed.max_rotation >= 180 else self._bounded(distances, query, entries)
        best = np.argsort(bounded.min((1, 2)), kind="stable")[: 4 * width]
        entries, distances, bounded = entries[best], distances[best], bounded[best]
        wrapped = np.concatenate([bounded[..., -1:], bounded, bounded[..., :1]], -1)
        lowest = (bounded <= wrapped[..., :-2]) & (bounded <= wrapped[..., 2:])
        rows, hands, turns = np.nonzero(lowest)
        kept = np.argsort(bounded[rows, hands, turns], kind="stable")[: 8 * width]
        rows, hands, turns = rows[kept], hands[kept], turns[kept]

        before, here, after = (bounded[rows, hands, (turns + step) % len(TURNS)].astype(float) for step in (-1, 0, 1))
        with np.errstate(invalid="ignore"):
            offset = np.nan_to_num((before - after) / (2 * (before + after - 2 * here) + 1e-12), posinf=0, neginf=0)
            here -= np.nan_to_num((before - after) * offset / 4, posinf=0, neginf=0)
        entries = entries[rows]
        frames = self._frames[entries] @ turn(TURNS[turns] + offset * TURNS[1]) @ flip_where(hands > 0)
        mismatch = np.clip(here, 0, 1e9) * query.weight(spectra.SIDE) / (2 * query.extent / spectra.SIDE) ** 2
        start = self.starts[self._start[entries]]
        return Candidates(
            self._owner[entries], frames, start, start, mismatch, np.zeros(len(entries), bool), 0 * mismatch
        )

    def _bounded(self, distances: Array, query: View, entries: Array) -> Array:
        """Infinite where the turn is past ``max_rotation``. The turn nearest to none is always allowed."""
        hands = flip_where(np.arange(distances.shape[1]) > 0)[:, None, :2, :2]
        ahead = query.frame[:2, :2] @ hands @ turn(-TURNS)[:, :2, :2]
        back = np.linalg.inv(self._frames[entries, :2, :2])
        turns = np.abs(turn_of(np.einsum("htij,ejk->ehtik", ahead, back, optimize=True)))
        return np.where(
            (turns <= self.allowed.max_rotation) | (turns == turns.min(-1, keepdims=True)), distances, np.inf
        )

    def _registration(self, query: View, candidates: Candidates, side: int) -> Registration:
        examples, image_of = np.unique(candidates.example, return_inverse=True)
        views = [self.view(example) for example in examples.tolist()]
        layers = max(view.n_layers for view in [query, *views])
        fixed = np.zeros((layers, side, side), np.float32)
        fixed[: query.n_layers] = query.canvas(side)
        moving = np.zeros((len(views), layers, finer(side), finer(side), 3), np.float32)
        for planes, view in zip(moving, views, strict=True):
            planes[: view.n_layers] = view.planes(side)
        return Registration(
            self.group,
            fixed,
            moving,
            image_of,
            points=move(candidates.frame @ window(side, query.extent), pixel_grid(side, side)),
            to_moving=np.array([view.to_canvas(finer(side)) for view in views])[image_of],
            weight=query.weight(side),
            stiffness=_STIFFNESS,
            allowed=self._turn_limit(query, candidates),
        )

    def _turn_limit(self, query: View, candidates: Candidates) -> Callable[[Array, Array], Array]:
        if self.allowed.max_rotation >= 180:
            return lambda _, which: np.ones(len(which), bool)
        from_query = candidates.frame[:, :2, :2] @ np.linalg.inv(query.frame[:2, :2])

        def turns(parameters: Array, which: Array) -> Array:
            local = self.group.derivative(parameters, candidates.frame[which, :2, 2:])[:, 0]
            return np.abs(turn_of(local @ from_query[which]))

        limits = np.maximum(
            turns(candidates.parameters, np.arange(len(from_query))), self.allowed.max_rotation + _TURN_SLACK
        )
        return lambda parameters, which: turns(parameters, which) <= limits[which] + 1e-6

    def _refine(self, query: View, candidates: Candidates, stage: Stage) -> Candidates:
        problem = self._registration(query, candidates, stage.side)
        solution = minimize(
            problem, candidates.parameters, stage.steps, enough=1e-9, retreat=self._retreat, race=stage.doubt
        )
        return replace(candidates, parameters=solution.parameters, mismatch=solution.cost, converged=solution.converged)

    def _safe(self, query: View, best: Candidates) -> tuple[Candidates, float]:
        """The winner with a warp that folds no part of the example either, and is no worse than its start.

        Also returns the mismatch of that start.
        """
        problem = self._registration(query, best, FINEST)
        if len(self.starts) > 1:
            body, within_turn = self.view(int(best.example[0])).body()[None], problem.allowed
            problem.allowed = lambda p, which: within_turn(p, which) & self.group.unfolded(p, body)[0]
            if not problem.allowed(best.parameters, np.zeros(1, int))[0]:
                solution = minimize(problem, best.parameters, 8, retreat=self._retreat)
                best = replace(
                    best, parameters=solution.parameters, mismatch=solution.cost, converged=solution.converged
                )
        start = minimize(problem, best.start, 0, retreat=self._retreat)
        if start.cost[0] < best.mismatch[0]:
            best = replace(best, parameters=start.parameters, mismatch=start.cost, converged=start.converged)
        return best, float(start.cost[0])

    def _verdict(self, attempt: Attempt, with_pose: bool) -> Verdict:
        query, best, rivals = attempt
        example = int(best.example[0])
        winner = int(self.examples.classes[example])
        if not with_pose:
            return _ranking(winner, float(best.cost[0]), attempt.score, rivals)
        best, before = self._safe(query, best)
        mismatch = float(best.mismatch[0])
        if not np.isfinite(mismatch):
            return Verdict.none(_FOLDS)
        target = self.view(example)
        from_query = best.frame[0] @ np.linalg.inv(query.cutout.to_image @ query.frame)
        disc = target.cutout.to_image @ target.unit
        warp = Warp(from_query, self.group, best.parameters[0], disc, disc)
        score = float(score_of(mismatch))
        if isinstance(self.group, MatrixGroup):
            to_example = (
                target.unit @ self.group.matrix(best.parameters)[0] @ best.frame[0] @ np.linalg.inv(query.frame)
            )
            score = score_as_seen(mismatch, query, target, to_example / to_example[2, 2])
        match = posed_match(
            warp,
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


def _ranking(winner: int, cost: float, score: float, rivals: dict[int, tuple[float, float]]) -> Verdict:
    others = sorted(
        (max(each, cost), min(score_of(raw), score), key) for key, (each, raw) in rivals.items() if key != winner
    )
    costs, scores, classes = map(np.array, zip((cost, score, winner), *others, strict=True))
    is_rival = np.where(classes == winner, 1, 0.999)  # exact ties go to the winner too
    odds = ((cost + _NOISE_MISMATCH) / (costs + _NOISE_MISMATCH)) ** _ODDS_POWER
    return Verdict(classes, np.minimum.accumulate(scores) * is_rival, odds * is_rival)
