"""The flexible search for line drawings that are by different hands, where no exact warp exists."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry import strokes
from invrec.geometry.groups import Flexible, monomials
from invrec.geometry.matrices import Array, flip_where, project, scale_of, turn, turn_of, zoom
from invrec.search.examples import Examples
from invrec.search.result import Verdict, Warp, posed_match
from invrec.search.rows import best_of_each
from invrec.search.view import hull_of, unit_frame
from invrec.search.views_allowed import WRONG_SIZE, ViewsAllowed

_STIFFNESS = 2.0
_HALF_SCORE = 0.04
_TURN_STEP = 30  # the deformation itself takes up half of this, and more
_BENT, _TURNS_BENT = 24, 3  # candidates that are deformed, in all and of one example
_ALL_DRAWINGS, _MOSTLY_DRAWINGS = 0.9, 0.6  # shares of the examples
_ODDS_POWER = 7  # of the ratio of two costs
_AFFINE_RIDGE, _BEND_RIDGE = 0.05, 0.2  # keep the polynomial tame between the strokes


class _Drawing(NamedTuple):
    frame: Array
    """From the drawing's coordinates to its image's pixels."""
    points: Array


class HandwritingSearch:
    def __init__(self, examples: Examples, allowed: ViewsAllowed) -> None:
        assert isinstance(allowed.group, Flexible)
        self.examples, self.group, self.allowed = examples, allowed.group, allowed
        mirror, max_rotation = allowed.mirror, allowed.max_rotation
        steps = int(np.ceil((max_rotation - _TURN_STEP) / _TURN_STEP).clip(0)) + (max_rotation >= 180)
        angles = np.unique(np.radians(_TURN_STEP * np.arange(-steps, steps + 1) % 360))
        self._turns = np.concatenate([turn(angles) @ flip_where(hand) for hand in (False, True)[: 1 + mirror]])
        self._numbers: list[int] = []
        self._drawings: list[_Drawing] = []
        self._seen = 0

    def update(self) -> None:
        """Take in the line drawings among the examples that are new."""
        for number in range(self._seen, len(self.examples)):
            cutout = self.examples.cutout(number)
            if strokes.is_line_drawing(cutout.cover):
                self._numbers.append(number)
                self._drawings += _drawings(cutout, self._turns[:1])
        self._seen = len(self.examples)

    def suits(self, cutout: Cutout) -> bool:
        """Whether most examples are line drawings, and the query is one, or all the examples are."""
        share = len(self._numbers) / len(self.examples)
        return share > _ALL_DRAWINGS or (share > _MOSTLY_DRAWINGS and strokes.is_line_drawing(cutout.cover))

    def decide(self, cutout: Cutout) -> Verdict:
        queries, known = _drawings(cutout, self._turns), np.array([drawing.points for drawing in self._drawings])
        rough = np.array([strokes.rigid_difference(known, query.points[None]) for query in queries])
        turns, which = np.indices(rough.shape).reshape(2, -1)
        scales = scale_of(queries[0].frame) / scale_of(np.array([drawing.frame for drawing in self._drawings]))
        kept = best_of_each(which, rough.ravel(), _TURNS_BENT)
        kept = kept[self.allowed.admits_scale(scales)[which[kept]]][: _BENT * min(2, len(queries))]
        if not len(kept):
            return Verdict.none(WRONG_SIZE)
        turns, which = turns[kept], which[kept]
        asked = np.array([query.points for query in queries])[turns]
        stiffness = _STIFFNESS * max(float(np.mean(self.group.penalties[2 : self.group.degree + 1])), 0.01)
        costs, moved = strokes.deform(np.r_[asked, known[which]], np.r_[known[which], asked], stiffness)
        before = rough[turns, which].astype(float)
        costs = np.minimum(costs.reshape(2, -1).mean(0), before)
        classes = self.examples.classes[np.array(self._numbers)[which]]
        ranking = best_of_each(classes, costs)
        best, scores = ranking[0], 1 / (1 + (costs[ranking] / _HALF_SCORE) ** 2)
        query, example = queries[turns[best]], self._drawings[which[best]]
        support = project(example.frame, example.points[:, :2])
        drawn = self.examples.cutout(self._numbers[which[best]])
        match = posed_match(
            replace(
                self._warp(query, example, moved[best].astype(float)), disc=drawn.to_image @ unit_frame(drawn.cover)
            ),
            project(drawn.to_image, hull_of(drawn.cover)),
            support,
            score=float(scores[0]),
            example=self._numbers[which[best]],
            visible=1.0,
            mismatch_before=float(before[best]),
            mismatch_after=float(costs[best]),
            converged=bool(costs[best] < before[best]),
        )
        odds = ((costs[best] + 1e-6) / (costs[ranking] + 1e-6)) ** _ODDS_POWER * np.where(ranking == best, 1, 0.999)
        return Verdict(classes[ranking], scores, odds, match)

    def _warp(self, query: _Drawing, example: _Drawing, moved: Array) -> Warp:
        """The polynomial (Eq. 56b) nearest to the deformation that neither folds nor turns too far."""
        radius = np.linalg.norm(example.points[:, :2], axis=1).max() + 1e-6
        source, inner = query.points[:, :2].astype(float) / radius, example.points[:, :2].T[None].astype(float) / radius
        terms = monomials(source.T[None], self.group.degree)[0]
        ridge = np.diag(np.where(np.arange(len(terms)) < 3, _AFFINE_RIDGE, _BEND_RIDGE))
        parameters = np.linalg.solve(terms @ terms.T + ridge, terms @ (moved / radius - source)).ravel()
        frames = np.linalg.inv(query.frame @ zoom(radius)), example.frame @ zoom(radius)
        for share in (1, 0.8, 0.6, 0.4, 0.2, 0):
            warp = Warp(frames[0], self.group, share * parameters, frames[1], frames[1])
            angle = turn_of(warp.pose(project(example.frame, example.points[:, :2])))
            if self.group.unfolded(warp.parameters[None], inner)[0][0] and abs(angle) <= self.allowed.max_rotation + 1:
                break
        return warp


def _drawings(cutout: Cutout, turns: Array) -> list[_Drawing]:
    points, directions = strokes.stroke_points(cutout.cover)
    frames = strokes.half_white_frame(points) @ turns
    return [_Drawing(cutout.to_image @ frame, strokes.drawing(points, directions, frame)) for frame in frames]
