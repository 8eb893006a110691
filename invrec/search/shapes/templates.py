"""The template search: shortlist by spectra, refine what is still in doubt, decide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from invrec.foreground.cutout import DARK, Cutout
from invrec.geometry.groups import Flexible, Group, Similarity
from invrec.geometry.matrices import Array, flip_where, move, pixel_grid, turn, turn_of, window
from invrec.geometry.optimize import minimize
from invrec.geometry.registration import Registration
from invrec.search.examples import Examples
from invrec.search.result import LOST, Match, Verdict, Warp, posed_match
from invrec.search.rows import Rows, best_of_each
from invrec.search.shapes import spectra
from invrec.search.shapes.handwriting import HandwritingSearch
from invrec.search.shapes.spectra import TURNS, SpectrumIndex
from invrec.search.view import FINEST, View, finer

HALF_SCORE = 0.04**2
"""The mismatch that scores 0.5: edges that lie 4% of a standard deviation from where they should."""

_STIFFNESS = 0.0005
_TURN_SLACK = 1.0
_START_BUDGET = 50_000
_CONVINCING = 0.75
_SAME_DRAWING = 0.7  # two hands never fit each other this well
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


def score_of(mismatch: Any) -> Any:
    return 1 / (1 + mismatch / HALF_SCORE)


class TemplateSearch:
    def __init__(self, examples: Examples, group: Group, mirror: bool, max_rotation: float) -> None:
        self.examples, self.group, self.mirror, self.max_rotation = examples, group, mirror, max_rotation
        self.starts = group.starts(601)
        self.plans: tuple[Plan, ...] = _LINEAR_PLANS if len(self.starts) == 1 else _BANKED_PLANS
        if isinstance(group, Flexible):
            self.plans = _FLEXIBLE_PLANS
        # A start that folds this query is tried again with less of its bend or perspective.
        self._retreat = np.where(self.starts.any(0), 0.75, 1)
        self._owner, self._start, self._frames = np.empty(0, int), np.empty(0, int), np.empty((0, 3, 3))
        self._index: SpectrumIndex | None = None
        self._handwriting = (
            HandwritingSearch(examples, group, mirror, max_rotation) if isinstance(group, Flexible) else None
        )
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
        return View(cutout, whiten=not isinstance(self.group, Similarity))

    def update(self) -> None:
        """Index the examples that are new."""
        if self._handwriting:
            self._handwriting.update()
        self._polarities = {bool(packed[0] & DARK) for packed in self.examples.packed}
        new = range(self._owner[-1] + 1 if len(self._owner) else 0, len(self.examples))
        # Later examples get fewer starts, so that the index stops growing fast.
        banks = [
            spectra.warped_spectra(self.view(i), self.group, self.starts[: max(37, _START_BUDGET // (i + 1))])
            for i in new
        ]
        starts, frames, blocks = zip(*banks, strict=True)
        self._owner = np.r_[self._owner, np.repeat(new, [len(start) for start in starts])]
        self._start, self._frames = np.concatenate([self._start, *starts]), np.concatenate([self._frames, *frames])
        self._index = SpectrumIndex.of([*([self._index.spectra] if self._index else []), *blocks])

    def decide(self, cutout: Cutout, with_pose: bool, *, hasty_from: float = 0.0) -> Verdict:
        """Without the pose, a search stops as soon as one class is left and scores ``hasty_from``."""
        hasty = hasty_from if not with_pose and len(self.plans) == 1 else np.inf
        attempts = self._attempts(cutout, hasty)
        if self._handwriting and self._handwriting.suits(cutout):
            query, best, mismatches = next(attempt for attempt in attempts if attempt[0].cutout is cutout)
            if score_of(best.mismatch[0]) < _SAME_DRAWING:
                return self._handwriting.decide(cutout)
        else:
            query, best, mismatches = min(attempts, key=lambda attempt: attempt[1].mismatch[0])
        if not np.isfinite(best.mismatch[0]):
            return Verdict.none(_FOLDS)
        return self._verdict(query, best, mismatches, with_pose or score_of(best.mismatch[0]) < hasty_from)

    def _attempts(self, cutout: Cutout, hasty: float) -> Iterator[tuple[View, Candidates, dict[int, float]]]:
        query = self._view(cutout)
        # A textured object on another background keeps its tones, but in a negative of the picture they swap.
        if query.n_layers > 1 and (not cutout.dark) in self._polarities:
            hasty, negative = np.inf, self._view(cutout.negative())
            best, mismatches = self._search(negative, self.plans[0], hasty)
            if self.view(int(best.example[0])).cutout.dark != cutout.dark:
                yield negative, best, mismatches
        for plan in self.plans:
            best, mismatches = self._search(query, plan, hasty)
            yield query, best, mismatches
            if score_of(best.mismatch[0]) >= _CONVINCING:
                return
        # Bending magnifies the harm that a stray piece does to the moments.
        if isinstance(self.group, Flexible) and (main := cutout.main_part()):
            query = self._view(main)
            best, mismatches = self._search(query, self.plans[-1], hasty)
            left_out = 1 - main.cover.sum() / cutout.cover.sum()
            yield query, replace(best, mismatch=best.mismatch + left_out * 4 * HALF_SCORE), mismatches

    def _search(self, query: View, plan: Plan, hasty: float) -> tuple[Candidates, dict[int, float]]:
        """The best candidate, and each class's last mismatch. It stops once one class is left, scoring ``hasty``."""
        candidates = self._propose(query, plan.shortlist, plan.stages[0].width)
        classes = self.examples.classes
        mismatches = self._by_class(candidates)
        for stage in plan.stages:
            # Near misses of one example would crowd out the other examples.
            rows = best_of_each(candidates.example, candidates.mismatch, max(2, stage.width // 4 + stage.width // 8))
            rows = rows[: stage.width]
            candidates = candidates[
                rows[candidates.mismatch[rows] <= stage.doubt * candidates.mismatch[rows[0]] + 2e-4]
            ]
            if score_of(candidates.mismatch[0]) >= hasty and len(set(classes[candidates.example].tolist())) == 1:
                break
            candidates = self._refine(query, candidates, stage)
            mismatches |= self._by_class(candidates)
        return candidates[[candidates.mismatch.argmin()]], mismatches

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
            np.full(2, example), np.stack([stayed, moved]), start, start, np.zeros(2), np.zeros(2, bool)
        )
        for stage in self.plans[0].stages[-2:]:
            candidates = self._refine(query, candidates, stage)
            candidates = candidates[[candidates.mismatch.argmin()]]
        if not np.isfinite(candidates.mismatch[0]):
            return Verdict.none(LOST)
        return self._verdict(query, candidates, {}, True)

    def twins(self, first: int = 0) -> Iterator[tuple[int, int]]:
        """Pairs of examples, one of them numbered ``first`` or later, that are one shape but of two classes."""
        for example in range(first, len(self.examples)):
            query = self.view(example)
            candidates = self._propose(query, 32 + 4 * min(len(self.starts), 37), 4, self.examples.classes[example])
            close = best_of_each(candidates.example, candidates.mismatch)[:3]
            close = close[candidates.mismatch[close] < HALF_SCORE * (0.4 if len(self.starts) == 1 else 1.5)]
            if len(close):
                candidates = self._refine(query, candidates[close], self.plans[0].stages[-1])
                yield from ((example, int(other)) for other in candidates.example[score_of(candidates.mismatch) > 0.9])

    def _by_class(self, candidates: Candidates) -> dict[int, float]:
        worst_first = np.argsort(-candidates.mismatch)
        classes = self.examples.classes[candidates.example[worst_first]]
        return dict(zip(classes.tolist(), candidates.mismatch[worst_first].tolist(), strict=True))

    def _propose(self, query: View, shortlist: int, width: int, not_class: int | None = None) -> Candidates:
        """The best turns of the best entries."""
        assert self._index is not None
        own = spectra.spectrum(query)
        entries = self._index.shortlist(own, shortlist)
        distances = self._index.distances(own, entries, self.mirror)
        if not_class is not None:
            distances[self.examples.classes[self._owner[entries]] == not_class] = np.inf
        bounded = distances if self.max_rotation >= 180 else self._bounded(distances, query, entries)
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
        mismatch = np.maximum(here, 0) * query.weight(spectra.SIDE) / (2 * query.extent / spectra.SIDE) ** 2
        start = self.starts[self._start[entries]]
        return Candidates(self._owner[entries], frames, start, start, mismatch, np.zeros(len(entries), bool))

    def _bounded(self, distances: Array, query: View, entries: Array) -> Array:
        """Infinite where the turn is past ``max_rotation``. The turn nearest to none is always allowed."""
        hands = flip_where(np.arange(distances.shape[1]) > 0)[:, None, :2, :2]
        ahead = query.frame[:2, :2] @ hands @ turn(-TURNS)[:, :2, :2]
        back = np.linalg.inv(self._frames[entries, :2, :2])
        turns = np.abs(turn_of(np.einsum("htij,ejk->ehtik", ahead, back, optimize=True)))
        return np.where((turns <= self.max_rotation) | (turns == turns.min(-1, keepdims=True)), distances, np.inf)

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
        if self.max_rotation >= 180:
            return lambda _, which: np.ones(len(which), bool)
        from_query = candidates.frame[:, :2, :2] @ np.linalg.inv(query.frame[:2, :2])

        def turns(parameters: Array, which: Array) -> Array:
            local = self.group.derivative(parameters, candidates.frame[which, :2, 2:])[:, 0]
            return np.abs(turn_of(local @ from_query[which]))

        limits = np.maximum(turns(candidates.parameters, np.arange(len(from_query))), self.max_rotation + _TURN_SLACK)
        return lambda parameters, which: turns(parameters, which) <= limits[which] + 1e-6

    def _refine(self, query: View, candidates: Candidates, stage: Stage) -> Candidates:
        problem = self._registration(query, candidates, stage.side)
        solution = minimize(problem, candidates.parameters, stage.steps, enough=1e-9, retreat=self._retreat)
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

    def _verdict(self, query: View, best: Candidates, mismatches: dict[int, float], with_pose: bool) -> Verdict:
        example = int(best.example[0])
        winner = int(self.examples.classes[example])
        if not with_pose:
            return _ranking(winner, float(best.mismatch[0]), mismatches)
        best, before = self._safe(query, best)
        mismatch = float(best.mismatch[0])
        if not np.isfinite(mismatch):
            return Verdict.none(_FOLDS)
        target = self.view(example)
        from_query = best.frame[0] @ np.linalg.inv(query.cutout.to_image @ query.frame)
        disc = target.cutout.to_image @ target.unit
        match = posed_match(
            Warp(from_query, self.group, best.parameters[0], disc, disc),
            target.hull,
            target.support,
            score=float(score_of(mismatch)),
            example=example,
            symmetry=target.symmetry,
            visible=1.0,
            mismatch_before=before,
            mismatch_after=mismatch,
            converged=bool(best.converged[0]),
        )
        return replace(_ranking(winner, mismatch, mismatches), match=match)


def _ranking(winner: int, mismatch: float, mismatches: dict[int, float]) -> Verdict:
    others = sorted((max(value, mismatch * 1.001), key) for key, value in mismatches.items() if key != winner)
    values, classes = map(np.array, zip((mismatch, winner), *others, strict=True))
    odds = ((mismatch + 1e-5) / (values + 1e-5)) ** 6
    odds[1:] *= 0.999  # exact ties go to the winner here too
    return Verdict(classes, score_of(values), odds)
