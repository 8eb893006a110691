"""The search for partly hidden outlines: arcs propose poses, and all the visible outline verifies them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from invrec.foreground.cutout import Cutout
from invrec.geometry.arcs import normalized_length
from invrec.geometry.groups import GROUPS, MatrixGroup, Projective
from invrec.geometry.matrices import Array, determinant, local_linear, move, project, stretches, turn_of
from invrec.geometry.optimize import minimize
from invrec.geometry.outline_fit import OutlineFit, OutlineMaps, closeness, misfit
from invrec.geometry.outlines import spread
from invrec.search.examples import Examples
from invrec.search.outlines.arc_index import STRAIGHTNESS, ArcIndex, example_arcs
from invrec.search.outlines.contour import CURVES_MARK, Contour
from invrec.search.result import Match, Verdict, Warp, posed_match
from invrec.search.rows import Rows, best_of_each
from invrec.search.view import View, hull_of, unit_frame

TIGHT = 0.45
"""In pixels: outlines of one object agree better than this."""

_MOST_FORESHORTENING = 4.0
_LEAST_VISIBLE = 0.12
_LEAST_LENGTH = 12
_ONE_BEND, _ONE_BEND_AFFINE = 5.1, 7.8  # normalized lengths; a line has 4.9, and a whitened parabola 7.5
_NOISES = np.array([[0.08], [0.15], [0.3], [0.6], [1.0]], np.float32)
_CHANCE = 3.0  # in pixels: how near to some outline a wrong fit comes anyway
_STRAIGHT = "the outline is straight, or too short to identify"


class Effort(NamedTuple):
    density: float
    """Of the arcs that are looked up."""
    widths: tuple[int, int, int]
    """How many poses are fitted roughly, closely, and to the whole outline."""


QUICK, THOROUGH = Effort(0.8, (20, 8, 3)), Effort(3, (240, 100, 10))


@dataclass(frozen=True)
class Poses(Rows):
    """Ways in which examples might lie."""

    matrix: Array
    """From the query's pixels to the example's unit coordinates."""
    merit: Array
    converged: Array

    @classmethod
    def of(cls, examples: Array, matrices: Array) -> "Poses":
        return cls(examples, matrices, np.zeros(len(examples)), np.zeros(len(examples), bool))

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
    def of(cls, contour: Contour, count: int, straightness: float = STRAIGHTNESS) -> "Evidence":
        """A long straight edge fits almost anything, so by default it gets fewer points."""
        spacing = sum(curve.length() for curve in contour.curves) / count
        points, normals = (part.T.astype(np.float32) for part in spread(contour.curves, count, 1.0, straightness))
        return cls(points, normals, contour.cover is not None, spacing)

    def __getitem__(self, columns: Any) -> "Evidence":
        return replace(self, points=self.points[:, columns], normals=self.normals[:, columns])

    def thinned(self, count: int) -> "Evidence":
        step = max(1, self.points.shape[1] // count)
        return replace(self[::step], spacing=self.spacing * step)


class CurveSearch:
    def __init__(self, examples: Examples, group: str, mirror: bool, max_rotation: float) -> None:
        self.examples, self.mirror, self.max_rotation = examples, mirror, max_rotation
        self.linear = _matrix_group("similarity" if group == "similarity" else "affine")
        self.group = _matrix_group("projective") if group == "projective" else self.linear
        self._whiten = group != "similarity"
        self._index = ArcIndex(self._whiten)
        self.maps, self.lengths = OutlineMaps.empty(), np.empty(0)
        self._to_images: list[Array] = []
        self._symmetries: dict[int, int] = {}
        self.update()

    def update(self) -> None:
        """Index the examples that are new."""
        self.sided = not any(packed.startswith(CURVES_MARK) for packed in self.examples.packed)
        maps, arcs, lengths = [self.maps], [], []
        for number in range(len(self._to_images), len(self.examples)):
            contour = Contour.unpack(self.examples.packed[number], self.examples.to_image[number])
            unit = contour.unit()
            curves = [curve.moved(np.linalg.inv(unit)) for curve in contour.curves]
            self._to_images.append(contour.to_image @ unit)
            maps.append(OutlineMaps.of(curves))
            arcs.append(example_arcs(curves, self._whiten))
            lengths.append(sum(curve.length() for curve in curves))
        self.maps, self.lengths = OutlineMaps.joined(maps), np.r_[self.lengths, lengths]
        self._index.add(arcs)

    def decide(self, contour: Contour, hint: Poses | None = None) -> Verdict:
        """The example that explains most of the outline. ``hint`` is a pose that is to be tried too."""
        longest = contour.curves[0]
        if len(contour.curves) == 1 and not longest.closed:
            plain = _ONE_BEND_AFFINE if self._whiten else _ONE_BEND
            if 0 < normalized_length(longest.path.T, self._whiten) < plain:
                return Verdict.none("the arc is too short to identify: it is one plain bend, which fits anywhere")
        evidence = Evidence.of(contour, 384)
        poses = self._by_class(self.search(contour, evidence, QUICK, hint))
        merits = np.r_[poses.merit, 0, 0]
        if merits[0] < 0.35 or merits[0] - merits[1] < 0.17:
            poses = self._by_class(poses + self.search(contour, evidence, THOROUGH))
        if not len(poses):
            return Verdict.none(_STRAIGHT)
        verdict = self.verdict(poses, contour, evidence)
        assert verdict.match is not None
        if verdict.match.visible < _LEAST_VISIBLE:
            return Verdict.none(f"too little of any known outline is seen ({verdict.match.visible:.0%})")
        # A bare fragment has no inside to contradict a wrong fit, so it needs a clearer lead.
        is_fragment = contour.cover is None and verdict.match.visible < 0.3
        to_beat = poses.merit[0] - 0.15 if is_fragment else max(0.6, poses.merit[0] - 0.03)
        if len(poses) > 1 and poses.merit[1] > to_beat and verdict.match.visible < 0.5:
            return Verdict.none("the arc is too short or too plain to identify: several objects fit it equally well")
        return verdict

    def _by_class(self, poses: Poses) -> Poses:
        return poses[best_of_each(self.examples.classes[poses.example], -poses.merit)]

    def search(self, contour: Contour, evidence: Evidence, effort: Effort, hint: Poses | None = None) -> Poses:
        """A few well-fitted and judged poses, from the arcs of ``contour``, that explain most of ``evidence``."""
        sided = evidence.sided and self.sided
        curves = [curve for curve in contour.curves if curve.length() >= _LEAST_LENGTH]
        poses = Poses.of(*self._index.propose(curves, effort.density, not sided, self.mirror))
        poses = poses[self._plausible(poses, evidence, 15)]
        if len(poses):
            few = evidence.thinned(round(48 * effort.density**0.5))
            places = move(poses.matrix, few.points)
            squared = misfit(self.maps, poses.example, places, poses.matrix[:, :2, :2], few.normals, sided).squared
            rough = float(np.clip(np.sqrt(evidence.points.var(1).sum()) / 16, 1.5, 4))
            poses = replace(poses, merit=closeness(squared, rough).mean(1)).best(
                effort.widths[0], 2 + effort.widths[0] // 16
            )
            poses = self.refined(poses, few, self.linear, rough / 1.5, 4).best(
                effort.widths[1], 2 + effort.widths[1] // 16
            )
        poses = poses + hint if hint else poses
        for points, tolerance, width in (
            (128, 0.7, effort.widths[2]),
            (evidence.points.shape[1], TIGHT, effort.widths[2]),
        ):
            if len(poses):
                thinned = evidence.thinned(points)
                poses = self.refined(
                    poses, thinned, self.group, tolerance, 8 if isinstance(self.group, Projective) else 4
                )
                poses = poses[self._plausible(poses, evidence, 1)]
            if len(poses):
                poses = self.judged(poses, contour, thinned).best(width, 2)
        return poses

    def from_match(self, match: Match, contour: Contour) -> Poses:
        """The pose that another search found, fitted and judged as ours are."""
        assert match.pose is not None and match.example is not None
        matrix = np.linalg.solve(match.pose @ self._to_images[match.example], contour.to_image)
        pose, evidence = Poses.of(np.array([match.example]), matrix[None]), Evidence.of(contour, 128)
        return self.judged(self.refined(pose, evidence, self.group, TIGHT, 1), contour, evidence)

    def explained(self, pose: Poses, contour: Contour) -> float:
        """The share of the contour that lies on one pose's outline."""
        return float(np.mean(self.misfits(pose, Evidence.of(contour, 128, 0))[1] < 1))

    def _plausible(self, poses: Poses, evidence: Evidence, slack: float) -> Array:
        middle = evidence.points.mean(1).astype(float)
        linear = local_linear(poses.matrix, middle)
        longer, shorter = stretches(linear)
        keep = (
            (longer < _MOST_FORESHORTENING * shorter)
            & (longer < 0.25)
            & (np.abs(turn_of(linear)) <= self.max_rotation + slack)
        )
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
        return OutlineFit(
            group, self.maps, poses.example, frames, evidence.points, evidence.normals, sided, tolerance
        ), start

    def refined(self, poses: Poses, evidence: Evidence, group: MatrixGroup, tolerance: float, steps: int) -> Poses:
        problem, start = self._fit(poses, evidence, group, tolerance)
        solution = minimize(problem, start, steps, tolerance=0.002)
        return Poses(
            poses.example, group.matrix(solution.parameters) @ problem.frames, 1 - solution.cost, solution.converged
        )

    def misfits(self, poses: Poses, evidence: Evidence) -> tuple[Array, Array]:
        """Each point's signed distance outside each pose's outline, and its squared distance, (poses, points)."""
        problem, start = self._fit(poses, evidence, self.group, TIGHT)
        return problem.misfit(start, np.arange(len(poses)))[:2]

    def laid_out(self, poses: Poses, count: int = 256) -> tuple[Array, Array, Array]:
        """The examples' outlines in the query: points and unit normals, (m, 2, count), and the lengths between."""
        outlines = np.array([self.maps.outline(example, count) for example in poses.example.tolist()], float)
        back, places, normals = (
            np.linalg.inv(poses.matrix),
            outlines[:, :2].swapaxes(1, 2),
            outlines[:, 2:].swapaxes(1, 2),
        )
        points = project(back, places)
        tangents = (project(back, places + 1e-4 * normals[..., ::-1] * [-1, 1]) - points) / 1e-4
        lengths = np.linalg.norm(tangents, axis=-1, keepdims=True) + 1e-12
        outward = (
            np.sign(np.linalg.det(back * np.sign(back[:, 2:, 2:])))[:, None, None]
            * tangents[..., ::-1]
            * [1, -1]
            / lengths
        )
        return (
            points.swapaxes(1, 2),
            outward.swapaxes(1, 2),
            lengths[..., 0] * self.lengths[poses.example, None] / count,
        )

    def judged(self, poses: Poses, contour: Contour, evidence: Evidence) -> Poses:
        """With the weight of the evidence as each one's merit: 1 for an exact fit of the whole outline."""
        across, squared = self.misfits(poses, evidence)
        # A likelihood ratio against chance, at whichever noise level suits the fit best.
        ratios = _CHANCE / _NOISES * np.exp(-np.minimum(squared[:, None] / (2 * _NOISES**2), 50))
        merit = np.log1p(ratios).mean(2).max(1) / np.log1p(_CHANCE / _NOISES[0, 0])
        points, normals, lengths = self.laid_out(poses, 128)
        seen = np.minimum((squared < 1).mean(1) * evidence.spacing * squared.shape[1] / lengths.sum(1), 1)
        merit += 0.03 * np.log(seen + 0.01) - 3 * np.maximum(0.2 - seen, 0)
        if evidence.sided and self.sided:
            # Something hid part of the object, or lay against it. A fit that needs both is probably wrong.
            inner, outer = contour.covers(points - normals), contour.covers(points + normals)
            bare, buried = (
                (inner < 0.1).mean(1),
                ((outer > 0.9) * lengths).sum(1) / (evidence.spacing * squared.shape[1]),
            )
            merit -= np.minimum(2 * bare, (across > 0.8).mean(1) + np.minimum(buried, 0.3))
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
        disc, hull = self._whole(example)
        from_query = problem.frames[0] @ np.linalg.inv(contour.to_image)
        match = posed_match(
            Warp(from_query, self.group, start[0], self._to_images[example], disc),
            hull,
            score=float(poses.merit[0]),
            example=example,
            symmetry=self._symmetry(example),
            visible=self.visible(poses[:1], Evidence.of(contour, 512, 0)),
            mismatch_after=1 - float(poses.merit[0]),
            converged=bool(poses.converged[0]),
        )
        odds = np.exp(40 * (poses.merit - poses.merit[0])) * np.where(np.arange(len(poses)), 0.999, 1)
        return Verdict(self.examples.classes[poses.example], poses.merit, odds, match)

    def _whole(self, example: int) -> tuple[Array, Array]:
        """The example's disc and hull, just as the other searches have them."""
        if not self.examples.packed[example].startswith(CURVES_MARK):
            cutout = self.examples.cutout(example)
            return cutout.to_image @ unit_frame(cutout.cover), project(cutout.to_image, hull_of(cutout.cover))
        contour = Contour.unpack(self.examples.packed[example], self.examples.to_image[example])
        corners = cv2.convexHull(np.concatenate([curve.points for curve in contour.curves]).astype(np.float32))
        return self._to_images[example], project(contour.to_image, corners[:, 0])

    def _symmetry(self, example: int) -> int:
        if example not in self._symmetries:
            contour = Contour.unpack(self.examples.packed[example], self.examples.to_image[example])
            self._symmetries[example] = View(Cutout(contour.filled(), None, np.eye(3)), self._whiten).symmetry
        return self._symmetries[example]


def _matrix_group(name: str) -> MatrixGroup:
    group = GROUPS[name]
    assert isinstance(group, MatrixGroup)
    return group
