"""The search for partly hidden outlines: arcs propose poses, and all the visible outline verifies them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from invrec.geometry.groups import GROUPS, MatrixGroup, Projective
from invrec.geometry.matrices import Array, determinant, local_linear, move, project, stretches, turn_of
from invrec.geometry.optimize import minimize
from invrec.geometry.outline_fit import OutlineFit, OutlineMaps, closeness, misfit
from invrec.geometry.outlines import spread
from invrec.match.arc_index import ArcIndex, example_arcs
from invrec.match.contour import CURVES_MARK, Contour
from invrec.match.examples import Examples
from invrec.match.result import Verdict, Warp, best_of_each, posed_match
from invrec.match.view import View

TIGHT = 0.45
"""In pixels: outlines of one object agree better than this."""

_MOST_FORESHORTENING = 4.0
_LEAST_VISIBLE = 0.12
_LEAST_LENGTH = 12
_STRAIGHT = "the outline is straight, or too short to identify"


@dataclass(frozen=True)
class Poses:
    """Ways in which examples might lie. Each field has one row a pose."""

    example: Array
    matrix: Array
    """From the query's pixels to the example's unit coordinates."""
    merit: Array
    converged: Array

    def __getitem__(self, rows: Any) -> "Poses":
        return Poses(*(getattr(self, column.name)[rows] for column in fields(self)))

    def __len__(self) -> int:
        return len(self.example)

    def __add__(self, other: "Poses") -> "Poses":
        return Poses(*(np.concatenate([getattr(self, c.name), getattr(other, c.name)]) for c in fields(self)))

    def best(self, count: int, each: int) -> "Poses":
        return self[best_of_each(self.example, -self.merit, each)[:count]]


@dataclass(frozen=True)
class Evidence:
    """Points of a query's outline, (2, n), with their normals."""

    points: Array
    normals: Array
    sided: bool
    spacing: float

    @classmethod
    def of(cls, contour: Contour, count: int) -> "Evidence":
        spacing = sum(curve.length() for curve in contour.curves) / count
        points, normals = (part.T.astype(np.float32) for part in spread(contour.curves, count, 1.0))
        return cls(points, normals, contour.cover is not None, spacing)

    def __getitem__(self, columns: Any) -> "Evidence":
        return replace(self, points=self.points[:, columns], normals=self.normals[:, columns])

    def thinned(self, count: int) -> "Evidence":
        return self[:: max(1, self.points.shape[1] // count)]


class CurveSearch:
    def __init__(self, examples: Examples, group: str, mirror: bool, max_rotation: float) -> None:
        self.examples, self.mirror, self.max_rotation = examples, mirror, max_rotation
        self.linear = _matrix_group("similarity" if group == "similarity" else "affine")
        self.group = _matrix_group("projective") if group == "projective" else self.linear
        self.sided = not any(packed.startswith(CURVES_MARK) for packed in examples.packed)
        self._whiten, self._to_images = group != "similarity", []
        maps, arcs, lengths = [], [], []
        for packed, to_image in zip(examples.packed, examples.to_image, strict=True):
            contour = Contour.unpack(packed, to_image)
            unit = contour.unit()
            curves = [curve.moved(np.linalg.inv(unit)) for curve in contour.curves]
            self._to_images.append(contour.to_image @ unit)
            maps.append(OutlineMaps.of(curves))
            arcs.append(example_arcs(curves, self._whiten))
            lengths.append(sum(curve.length() for curve in curves))
        self.maps, self._index, self.lengths = OutlineMaps.joined(maps), ArcIndex(arcs, self._whiten), np.array(lengths)
        self._symmetries: dict[int, int] = {}

    def decide(self, contour: Contour, hint: Poses | None = None) -> Verdict:
        """The example that explains most of the outline. ``hint`` is a pose that is to be tried too."""
        evidence = Evidence.of(contour, 384)
        poses = self.search(contour, evidence, 1, hint)
        if len(poses):
            poses = self.judged(poses, contour, evidence)
        if not len(poses) or poses.merit.max() < 0.5:
            more = self.search(contour, evidence, 2.5)
            poses = poses + self.judged(more, contour, evidence) if len(more) else poses
        if not len(poses):
            return Verdict.none(_STRAIGHT)
        poses = poses[best_of_each(self.examples.classes[poses.example], -poses.merit)]
        verdict = self.verdict(poses, contour, evidence)
        assert verdict.match is not None
        if verdict.match.visible < _LEAST_VISIBLE:
            return Verdict.none(f"too little of any known outline is seen ({verdict.match.visible:.0%})")
        if len(poses) > 1 and poses.merit[1] > max(0.85, poses.merit[0] - 0.015) and verdict.match.visible < 0.5:
            return Verdict.none("the arc is too short or too plain to identify: several objects fit it equally well")
        return verdict

    def search(self, contour: Contour, evidence: Evidence, effort: float, hint: Poses | None = None) -> Poses:
        """A few well-fitted poses, from the arcs of ``contour``, that explain most of ``evidence``."""
        sided = evidence.sided and self.sided
        curves = [curve for curve in contour.curves if curve.length() >= _LEAST_LENGTH]
        examples, matrices = self._index.propose(curves, effort, not sided, self.mirror) if curves else (np.empty(0, int), np.empty((0, 3, 3)))
        poses = Poses(examples, matrices, np.zeros(len(examples)), np.zeros(len(examples), bool))
        poses = poses[self._plausible(poses, evidence, 15)]
        if not len(poses):
            return hint or poses
        few = evidence.thinned(round(40 * effort))
        squared = misfit(self.maps, poses.example, move(poses.matrix, few.points), poses.matrix[:, :2, :2], few.normals, sided).squared
        size = np.sqrt(evidence.points.var(1).sum()) / 40
        rough = float(np.clip(2.5 * size, 1.5, 4))
        poses = replace(poses, merit=closeness(squared, rough).mean(1)).best(round(40 * effort), 4)
        poses = self._refined(poses, evidence.thinned(round(64 * effort**0.5)), self.linear, rough, 4).best(round(14 * effort), 3)
        poses = self._refined(poses + hint if hint else poses, evidence.thinned(128), self.group, 1.0, 5).best(6, 2)
        return self.polished(poses, evidence)

    def polished(self, poses: Poses, evidence: Evidence) -> Poses:
        poses = self._refined(poses, evidence, self.group, TIGHT, 8 if isinstance(self.group, Projective) else 5)
        return poses[self._plausible(poses, evidence, 1)]

    def from_warp(self, example: int, warp: Warp, contour: Contour) -> Poses:
        """A pose that another search found."""
        support = project(self._to_images[example], self.maps.outline(example, 32)[:2].T)
        matrix = np.linalg.solve(warp.pose(support) @ self._to_images[example], contour.to_image)
        return Poses(np.array([example]), matrix[None], np.zeros(1), np.zeros(1, bool))

    def _plausible(self, poses: Poses, evidence: Evidence, slack: float) -> Array:
        middle = evidence.points.mean(1).astype(float)
        linear = local_linear(poses.matrix, middle)
        longer, shorter = stretches(linear)
        keep = (longer < _MOST_FORESHORTENING * shorter) & (longer < 0.25) & (np.abs(turn_of(linear)) <= self.max_rotation + slack)
        if poses.matrix[:, 2, :2].any():  # the horizon must cross neither the query nor the example's disc
            back = np.linalg.inv(poses.matrix)[:, 2]
            keep &= np.hypot(back[:, 0], back[:, 1]) < 0.9 * np.abs(back[:, 2])
        return keep & (self.mirror | (determinant(linear) > 0))

    def _fit(self, poses: Poses, evidence: Evidence, group: MatrixGroup, tolerance: float) -> tuple[OutlineFit, Array]:
        """The problem and its start. Any perspective goes from the matrices into the parameters."""
        start, frames = np.zeros((len(poses), group.n_parameters)), poses.matrix
        if isinstance(group, Projective):
            back = np.linalg.inv(frames)[:, 2]
            start[:, 6:] = -back[:, :2] / back[:, 2:]
            frames = np.linalg.solve(group.matrix(start), frames)
        frames = frames / frames[:, 2:, 2:]
        sided = evidence.sided and self.sided
        return OutlineFit(group, self.maps, poses.example, frames, evidence.points, evidence.normals, sided, tolerance), start

    def _refined(self, poses: Poses, evidence: Evidence, group: MatrixGroup, tolerance: float, steps: int) -> Poses:
        problem, start = self._fit(poses, evidence, group, tolerance)
        solution = minimize(problem, start, steps, tolerance=0.002)
        return Poses(poses.example, group.matrix(solution.parameters) @ problem.frames, 1 - solution.cost, solution.converged)

    def misfits(self, poses: Poses, evidence: Evidence) -> tuple[Array, Array]:
        """Each point's signed distance outside each pose's outline, and its squared distance, (poses, points)."""
        problem, start = self._fit(poses, evidence, self.group, TIGHT)
        return problem.misfit(start, np.arange(len(poses)))[:2]

    def laid_out(self, poses: Poses, count: int = 256) -> tuple[Array, Array, Array]:
        """The examples' outlines in the query: points and unit normals, (m, 2, count), and their shares of its length."""
        outlines = np.array([self.maps.outline(example, count) for example in poses.example.tolist()], float)
        back, places, normals = np.linalg.inv(poses.matrix), outlines[:, :2].swapaxes(1, 2), outlines[:, 2:].swapaxes(1, 2)
        points = project(back, places)
        tangents = (project(back, places + 1e-4 * normals[..., ::-1] * [-1, 1]) - points) / 1e-4
        lengths = np.linalg.norm(tangents, axis=-1, keepdims=True) + 1e-12
        outward = np.sign(np.linalg.det(back * np.sign(back[:, 2:, 2:])))[:, None, None] * tangents[..., ::-1] * [1, -1] / lengths
        return points.swapaxes(1, 2), outward.swapaxes(1, 2), lengths[..., 0] * self.lengths[poses.example, None] / count

    def judged(self, poses: Poses, contour: Contour, evidence: Evidence) -> Poses:
        """With the share of the outline that each explains as its merit, less what contradicts it."""
        across, squared = self.misfits(poses, evidence)
        merit = np.exp(-squared / (2 * TIGHT**2)).mean(1)
        if evidence.sided and self.sided:
            # Something hid part of the object, or lay against it. A fit that needs both is probably wrong.
            points, normals, _ = self.laid_out(poses, 128)
            bare = (contour.covers(points - 1.5 * normals) + contour.covers(points) < 0.2).mean(1)
            merit = merit - 1.5 * np.minimum(bare, (across > 1.5).mean(1))
        return replace(poses, merit=np.maximum(merit, 1e-3))

    def visible(self, pose: Poses, evidence: Evidence) -> float:
        """The share of one pose's outline that has some of the query's outline on it."""
        explained = evidence.points[:, self.misfits(pose, evidence)[1][0] < 1.5**2]
        if not explained.size:
            return 0.0
        distances = KDTree(explained.T).query(self.laid_out(pose)[0][0].T)[0]
        return float(np.mean(distances < 1.2 + 0.6 * evidence.spacing))

    def verdict(self, poses: Poses, contour: Contour, evidence: Evidence) -> Verdict:
        """From judged poses, one a class, best first."""
        example = int(poses.example[0])
        problem, start = self._fit(poses[:1], evidence, self.group, TIGHT)
        warp = Warp(problem.frames[0] @ np.linalg.inv(contour.to_image), self.group, start[0], self._to_images[example])
        match = posed_match(
            warp,
            np.empty((0, 2)),
            score=float(poses.merit[0]),
            example=example,
            symmetry=self._symmetry(example),
            visible=self.visible(poses[:1], evidence),
            mismatch_after=1 - float(poses.merit[0]),
            converged=bool(poses.converged[0]),
        )
        odds = np.exp(40 * (poses.merit - poses.merit[0])) * np.where(np.arange(len(poses)), 0.999, 1)
        return Verdict(self.examples.classes[poses.example], poses.merit, odds, match)

    def _symmetry(self, example: int) -> int:
        if example not in self._symmetries and self.sided:
            self._symmetries[example] = View(replace(self.examples.cutout(example), texture=None), self._whiten).symmetry
        return self._symmetries.get(example, 1)


def _matrix_group(name: str) -> MatrixGroup:
    group = GROUPS[name]
    assert isinstance(group, MatrixGroup)
    return group
