"""The flexible search for line drawings that are by different hands, where no exact warp exists."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.foreground.cutout import Cutout
from invrec.geometry import strokes
from invrec.geometry.groups import Flexible, monomials
from invrec.geometry.matrices import Array, flip_where, project, rotation_matrix, rotation_of, scale_of, zoom
from invrec.search.examples import Examples
from invrec.search.result import Verdict, Warp, posed_match
from invrec.search.rows import best_of_each
from invrec.search.view import hull_of, unit_frame
from invrec.search.views_allowed import WRONG_SIZE, ViewsAllowed


class Settings(NamedTuple):
    stiffness: float = 2.0  # With a less stiff deformation, any character would fit any other.
    half_score: float = 0.04  # This cost scores a half. Two people's writing differs by about as much.
    # Rotations are tried at this step in degrees. The deformation itself takes up more than half of it.
    rotation_step: int = 30
    bent: int = 24  # This many candidates are deformed in all.
    rotations_bent: int = 3  # At most this many of them are rotations of one example.
    all_drawings: float = 0.9  # If this share of the examples are line drawings, every query is taken for one.
    mostly_drawings: float = 0.6  # If this share are, a query that looks like a line drawing is taken for one.
    odds_power: int = 7  # The odds of two fits are the ratio of their costs to this power.
    affine_ridge: float = 0.05  # This ridge keeps the linear terms small where the strokes leave them open.
    bend_ridge: float = 0.2  # This ridge does the same for the bends.


SETTINGS = Settings()


class _Drawing(NamedTuple):
    frame: Array
    """The frame goes from the drawing's coordinates to its image's pixels."""
    points: Array


class HandwritingSearch:
    def __init__(self, examples: Examples, allowed: ViewsAllowed) -> None:
        assert isinstance(allowed.group, Flexible)
        self.examples, self.group, self.allowed = examples, allowed.group, allowed
        mirror, max_rotation = allowed.mirror, allowed.max_rotation
        steps = int(np.ceil((max_rotation - SETTINGS.rotation_step) / SETTINGS.rotation_step).clip(0)) + (
            max_rotation >= 180
        )
        angles = np.unique(np.radians(SETTINGS.rotation_step * np.arange(-steps, steps + 1) % 360))
        self._rotations = np.concatenate(
            [rotation_matrix(angles) @ flip_where(hand) for hand in (False, True)[: 1 + mirror]]
        )
        self._numbers: list[int] = []
        self._drawings: list[_Drawing] = []
        self._seen = 0

    def update(self) -> None:
        """Take in the line drawings among the examples that are new."""
        for number in range(self._seen, len(self.examples)):
            cutout = self.examples.cutout(number)
            if strokes.is_line_drawing(cutout.cover):
                self._numbers.append(number)
                self._drawings += _drawings(cutout, self._rotations[:1])
        self._seen = len(self.examples)

    def suits(self, cutout: Cutout) -> bool:
        """Whether most examples are line drawings, and the query is one, or all the examples are."""
        share = len(self._numbers) / len(self.examples)
        return share > SETTINGS.all_drawings or (
            share > SETTINGS.mostly_drawings and strokes.is_line_drawing(cutout.cover)
        )

    def decide(self, cutout: Cutout) -> Verdict:
        queries, known = _drawings(cutout, self._rotations), np.array([drawing.points for drawing in self._drawings])
        rough = np.array([strokes.rigid_difference(known, query.points[None]) for query in queries])
        rotations, which = np.indices(rough.shape).reshape(2, -1)
        scales = scale_of(queries[0].frame) / scale_of(np.array([drawing.frame for drawing in self._drawings]))
        kept = best_of_each(which, rough.ravel(), SETTINGS.rotations_bent)
        kept = kept[self.allowed.admits_scale(scales)[which[kept]]][: SETTINGS.bent * min(2, len(queries))]
        if not len(kept):
            return Verdict.none(WRONG_SIZE)
        rotations, which = rotations[kept], which[kept]
        asked = np.array([query.points for query in queries])[rotations]
        stiffness = SETTINGS.stiffness * max(float(np.mean(self.group.penalties[2 : self.group.degree + 1])), 0.01)
        costs, moved = strokes.deform(np.r_[asked, known[which]], np.r_[known[which], asked], stiffness)
        before = rough[rotations, which].astype(float)
        costs = np.minimum(costs.reshape(2, -1).mean(0), before)
        classes = self.examples.classes[np.array(self._numbers)[which]]
        ranking = best_of_each(classes, costs)
        best, scores = ranking[0], 1 / (1 + (costs[ranking] / SETTINGS.half_score) ** 2)
        query, example = queries[rotations[best]], self._drawings[which[best]]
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
        odds = ((costs[best] + 1e-6) / (costs[ranking] + 1e-6)) ** SETTINGS.odds_power * np.where(
            ranking == best, 1, 0.999
        )
        return Verdict(classes[ranking], scores, odds, match)

    def _warp(self, query: _Drawing, example: _Drawing, moved: Array) -> Warp:
        """The polynomial (Eq. 56b) nearest to the deformation that neither folds nor rotates too far."""
        radius = np.linalg.norm(example.points[:, :2], axis=1).max() + 1e-6
        source, inner = query.points[:, :2].astype(float) / radius, example.points[:, :2].T[None].astype(float) / radius
        terms = monomials(source.T[None], self.group.degree)[0]
        ridge = np.diag(np.where(np.arange(len(terms)) < 3, SETTINGS.affine_ridge, SETTINGS.bend_ridge))
        parameters = np.linalg.solve(terms @ terms.T + ridge, terms @ (moved / radius - source)).ravel()
        frames = np.linalg.inv(query.frame @ zoom(radius)), example.frame @ zoom(radius)
        for share in (1, 0.8, 0.6, 0.4, 0.2, 0):
            warp = Warp(frames[0], self.group, share * parameters, frames[1], frames[1])
            angle = rotation_of(warp.pose(project(example.frame, example.points[:, :2])))
            if self.group.unfolded(warp.parameters[None], inner)[0][0] and abs(angle) <= self.allowed.max_rotation + 1:
                break
        return warp


def _drawings(cutout: Cutout, rotations: Array) -> list[_Drawing]:
    points, directions = strokes.stroke_points(cutout.cover)
    frames = strokes.half_white_frame(points) @ rotations
    return [_Drawing(cutout.to_image @ frame, strokes.drawing(points, directions, frame)) for frame in frames]
