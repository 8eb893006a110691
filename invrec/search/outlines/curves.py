"""The search for partly hidden outlines: arcs propose poses, and all the visible outline verifies them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from invrec.foreground.cutout import Cutout
from invrec.geometry.arcs import normalized_length
from invrec.geometry.groups import Affine, Projective, generators
from invrec.geometry.matrices import Array, local_linear, project, scale_of, stretches
from invrec.geometry.outline_fit import fitted, misfits
from invrec.geometry.outline_maps import MAP_COLUMNS, OutlineMaps
from invrec.geometry.outlines import spread
from invrec.search.examples import Examples
from invrec.search.outlines.arc_index import ARC_COLUMNS, STRAIGHTNESS, ArcIndex, example_arcs
from invrec.search.outlines.contour import CURVES_MARK, Contour
from invrec.search.result import Match, Verdict, Warp, posed_match
from invrec.search.rows import Rows, best_of_each
from invrec.search.tables import Layout, Table, Tables
from invrec.search.view import View
from invrec.search.views_allowed import ViewsAllowed

TIGHT = 0.45
"""In pixels: outlines of one object agree better than this."""

_LEAST_VISIBLE = 0.12  # of an example's outline
_LEAST_LENGTH = 12  # pixels of a curve
_LEAST_RADIUS = 4.0  # pixels of an object
_ONE_BEND, _ONE_BEND_AFFINE = 5.1, 7.8  # normalized lengths; a line has 4.9, and a whitened parabola 7.5
_ROUGH_SLACK, _TURN_SLACK = 15.0, 1.0  # degrees past max_rotation, for a proposal and for a fit
_MOST_PERSPECTIVE = 0.9  # change of depth from the centre to the rim; at 1 the horizon touches the object
_FEW_POINTS, _SOME_POINTS, _ALL_POINTS = 48, 128, 384
_MANY_POSES, _FEWEST_POINTS, _WINNOWING = 2000, 20, 5  # of more poses, so few points pick one in five to look at
_LOOSE = 0.7  # pixels, on the way to `TIGHT`
_ROUGH_SHARE, _ROUGH_RANGE = 1 / 16, (1.5, 4.0)  # a proposal misses by this share of the query's spread; in pixels
_ROUGH_TIGHTENING, _ROOM_FOR_ONE_MORE = 2 / 3, 16
_STEPS, _PROJECTIVE_STEPS = 4, 8  # of a fit
_ON_OUTLINE, _NEAR_OUTLINE = 1.0, 1.5  # pixels

# A merit is a mean log likelihood ratio against chance, at whichever noise suits the fit best, over its greatest.
_NOISES = np.array([[0.08], [0.15], [0.3], [0.6], [1.0]], np.float32)  # pixels
_CHANCE = 3.0  # in pixels: how near to some outline a wrong fit comes anyway
_SEEN_WEIGHT, _LITTLE_SEEN, _LITTLE_SEEN_COST = 0.03, 0.2, 3.0  # a scrap of an example fits anywhere
_BARE, _BURIED, _OUTSIDE, _MOST_BURIED = 0.1, 0.9, 0.8, 0.3  # coverages beside its outline; pixels; a share
_SURE_MERIT, _CLEAR_LEAD = 0.35, 0.17  # with less of either, the search is repeated thoroughly
_FRAGMENT, _FRAGMENT_LEAD = 0.3, 0.15  # a share seen; a bare fragment has no inside to contradict a wrong fit
_TIED_MERIT, _TIED_LEAD, _TIED_VISIBLE = 0.6, 0.03, 0.5  # two classes that fit so well, on so little, are not told
_CHANCE_MERIT, _CHANCE_SPREAD = 0.3, 0.04  # where unknown objects end, and over how much merit
_ODDS = 40.0  # nats for a unit of merit
_QUARTER_TURN = np.array([[1], [-1]])
_UNCLEAR = "no outline fits it clearly"
_STRAIGHT = "the outline is straight, or too short to identify"


class Effort(NamedTuple):
    density: float
    """Of the arcs that are looked up."""
    nearest: tuple[int, float]
    """The count and the slack of `ArcIndex.look_up`."""
    widths: tuple[int, int, int]
    """How many poses are fitted roughly, closely, and to the whole outline."""


CURSORY = Effort(0.2, (3, 8.0), (10, 3, 3))
QUICK = Effort(0.8, (4, 4.0), (20, 8, 3))
THOROUGH = Effort(3, (10, 2.5), (240, 100, 10))


@dataclass(frozen=True)
class Poses(Rows):
    """Ways in which examples might lie."""

    example: Array
    matrix: Array
    """From the query's pixels to the example's unit coordinates."""
    merit: Array
    converged: Array

    @classmethod
    def of(cls, examples: Array, matrices: Array) -> "Poses":
        return cls(examples, matrices, np.zeros(len(examples)), np.zeros(len(examples), bool))

    def best(self, count: int, each: int) -> "Poses":
        return self[best_of_each(self.example, -self.merit, each)[:count]]

    def varied(self, count: int) -> "Poses":
        """The best, without letting one example crowd out the others."""
        return self.best(count, 2 + count // _ROOM_FOR_ONE_MORE)


@dataclass(frozen=True)
class Evidence:
    points: Array
    """Of a query's outline, (n, 4): x, y and the normal."""
    sided: bool
    spacing: float
    pixel: float
    """The contour's, in those of its image."""

    @classmethod
    def of(cls, contour: Contour, count: int, straightness: float = STRAIGHTNESS) -> "Evidence":
        """A long straight edge fits almost anything, so by default it gets fewer points."""
        spacing = sum(curve.length() for curve in contour.curves) / count
        points = np.hstack(spread(contour.curves, count, 1.0, straightness))
        return cls(points, contour.cover is not None, spacing, float(scale_of(contour.to_image)))

    def thinned(self, count: int) -> "Evidence":
        step = max(1, len(self.points) // count)
        return replace(self, points=np.ascontiguousarray(self.points[::step]), spacing=self.spacing * step)


_LAYOUT: Layout = {"outlines": {"to_image": ("f8", 3, 3), "length": ("f8",)} | MAP_COLUMNS, "arcs": ARC_COLUMNS}


def _are_sound(tables: Tables) -> bool:
    own = tables.by_name.get("outlines")
    if own is None or "arcs" not in tables.by_name or not np.array_equal(own["example"], np.arange(tables.count)):
        return False
    return bool(own["nearest"].min() >= 0 and own["nearest"].max() < own["points"].shape[1])


def _describe(examples: Examples, whiten: bool, number: int) -> dict[str, Table]:
    contour = Contour.unpack(examples.packed[number], examples.to_image[number])
    unit = contour.unit()
    curves = [curve.moved(np.linalg.inv(unit)) for curve in contour.curves]
    maps, length = OutlineMaps.of(curves), sum(curve.length() for curve in curves)
    own = {"to_image": (contour.to_image @ unit)[None], "length": np.array([length])}
    return {
        "outlines": own | {"nearest": maps.nearest, "points": maps.points},
        "arcs": example_arcs(curves, whiten),
    }


def _is_clear(poses: Poses) -> bool:
    first, second = [*poses.merit[:2].tolist(), 0, 0][:2]
    return bool(first >= _SURE_MERIT and first - second >= _CLEAR_LEAD)


class CurveSearch:
    def __init__(self, examples: Examples, allowed: ViewsAllowed, tables: Tables, by_mass: bool) -> None:
        """``tables`` are brought up to date. Unless ``by_mass``, an object's centre is that of its outline."""
        self._by_mass = by_mass
        self.examples, self.allowed, self.group, self._whiten = examples, allowed, allowed.rigid_group, allowed.whiten
        self._ways = generators(self.group)
        self._linear_ways = generators(Affine()) if isinstance(self.group, Projective) else self._ways
        self.sided = not any(packed.startswith(CURVES_MARK) for packed in examples.packed)
        tables.check(len(examples), _LAYOUT, _are_sound)
        tables.extend(len(examples), partial(_describe, examples, self._whiten))
        outlines = tables.by_name["outlines"]
        self.maps = OutlineMaps(outlines["nearest"], outlines["points"])
        self.lengths, self._to_images = outlines["length"], outlines["to_image"]
        self._radii = scale_of(self._to_images)
        self._index = ArcIndex(tables.by_name["arcs"], self._whiten)
        self._wholes: dict[int, tuple[Array, Array, int]] = {}

    def decide(self, contour: Contour, hint: Poses | None = None) -> Verdict:
        """The example that explains most of the outline. ``hint`` is a pose that is to be tried too."""
        longest = contour.curves[0]
        if len(contour.curves) == 1 and not longest.closed:
            plain = _ONE_BEND_AFFINE if self._whiten else _ONE_BEND
            if 0 < normalized_length(longest.path.T, self._whiten) < plain:
                return Verdict.none("the arc is too short to identify: it is one plain bend, which fits anywhere")
        evidence = Evidence.of(contour, _ALL_POINTS)
        poses = self._by_class(self.search(contour, evidence, QUICK, hint))
        if not _is_clear(poses):
            poses = self._by_class(poses + self.search(contour, evidence, THOROUGH))
        if not len(poses):
            return Verdict.none(_STRAIGHT)
        verdict = self.verdict(poses, contour)
        assert verdict.match is not None
        if verdict.match.visible < _LEAST_VISIBLE:
            return Verdict.none(f"too little of any known outline is seen ({verdict.match.visible:.0%})")
        is_fragment = contour.cover is None and verdict.match.visible < _FRAGMENT
        to_beat = poses.merit[0] - _FRAGMENT_LEAD if is_fragment else max(_TIED_MERIT, poses.merit[0] - _TIED_LEAD)
        if len(poses) > 1 and poses.merit[1] > to_beat and verdict.match.visible < _TIED_VISIBLE:
            return Verdict.none("the arc is too short or too plain to identify: several objects fit it equally well")
        return verdict

    def decide_if_clear(self, contour: Contour, with_pose: bool) -> Verdict:
        """`decide`, where a cursory search leaves no doubt."""
        evidence = Evidence.of(contour, _ALL_POINTS if with_pose else _SOME_POINTS)
        poses = self._by_class(self.search(contour, evidence, CURSORY))
        if not _is_clear(poses):
            return Verdict.none(_UNCLEAR)
        if with_pose:
            return self.verdict(poses, contour)
        return Verdict(self.examples.classes[poses.example[:1]], np.ones(1), np.ones(1), source="outline")

    def _by_class(self, poses: Poses) -> Poses:
        return poses[best_of_each(self.examples.classes[poses.example], -poses.merit)]

    def search(self, contour: Contour, evidence: Evidence, effort: Effort, hint: Poses | None = None) -> Poses:
        """A few well-fitted and judged poses, from the arcs of ``contour``, that explain most of ``evidence``."""
        sided = evidence.sided and self.sided
        curves = [curve for curve in contour.curves if curve.length() >= _LEAST_LENGTH]
        poses = Poses.of(*self._index.propose(curves, effort.density, effort.nearest, not sided, self.allowed.mirror))
        poses = poses[self._plausible(poses, evidence, _ROUGH_SLACK)]
        if len(poses):
            few = evidence.thinned(round(_FEW_POINTS * effort.density**0.5))
            rough = float(np.clip(np.sqrt(evidence.points[:, :2].var(0).sum()) * _ROUGH_SHARE, *_ROUGH_RANGE))
            if len(poses) > _MANY_POSES:
                poses = self._closest(poses, few.thinned(_FEWEST_POINTS), rough)
                poses = poses[np.argsort(-poses.merit)[: len(poses) // _WINNOWING]]
            poses = self._closest(poses, few, rough).varied(effort.widths[0])
            poses = self.refined(poses, few, self._linear_ways, _ROUGH_TIGHTENING * rough, _STEPS)
            poses = poses.varied(effort.widths[1])
        poses = poses + hint if hint else poses
        steps = _PROJECTIVE_STEPS if isinstance(self.group, Projective) else _STEPS
        for points, tolerance in {_SOME_POINTS: _LOOSE, len(evidence.points): TIGHT}.items():
            thinned = evidence.thinned(points)
            if len(poses):
                poses = self.refined(poses, thinned, self._ways, tolerance, steps)
                poses = poses[self._plausible(poses, evidence, _TURN_SLACK)]
            if len(poses):
                poses = self.judged(poses, contour, thinned).best(effort.widths[2], 2)
        return poses

    def _closest(self, poses: Poses, evidence: Evidence, tolerance: float) -> Poses:
        """With their closeness as they lie for their merit."""
        return replace(poses, merit=(1 / (1 + self.misfits(poses, evidence)[1] / tolerance**2)).mean(1))

    def from_match(self, match: Match, contour: Contour) -> Poses:
        """The pose that another search found, fitted and judged as ours are."""
        assert match.pose is not None and match.example is not None
        matrix = np.linalg.solve(match.pose @ self._to_images[match.example], contour.to_image)
        pose, evidence = Poses.of(np.array([match.example]), matrix[None]), Evidence.of(contour, _SOME_POINTS)
        return self.judged(self.refined(pose, evidence, self._ways, TIGHT, 1), contour, evidence)

    def explained(self, pose: Poses, contour: Contour) -> float:
        """The share of the contour that lies on one pose's outline."""
        return float(np.mean(self.misfits(pose, Evidence.of(contour, _SOME_POINTS, 0))[1] < _ON_OUTLINE**2))

    def _plausible(self, poses: Poses, evidence: Evidence, slack: float) -> Array:
        has_depth = (poses.matrix[:, 2] != (0, 0, 1)).any()
        linear = local_linear(poses.matrix, evidence.points[:, :2].mean(0)) if has_depth else poses.matrix[:, :2, :2]
        scales = evidence.pixel / (scale_of(linear) * self._radii[poses.example] + 1e-300)
        keep = self.allowed.admits(linear, slack, scales) & (stretches(linear)[0] * _LEAST_RADIUS < 1)
        if has_depth:
            back = np.linalg.inv(poses.matrix)[:, 2]
            keep &= np.hypot(back[:, 0], back[:, 1]) < _MOST_PERSPECTIVE * np.abs(back[:, 2])
        return keep

    def _problem(self, poses: Poses, evidence: Evidence) -> tuple[Any, ...]:
        matrices = np.ascontiguousarray(poses.matrix)
        return self.maps, poses.example.astype(np.int64), matrices, evidence.points, evidence.sided and self.sided

    def refined(self, poses: Poses, evidence: Evidence, ways: Array, tolerance: float, steps: int) -> Poses:
        return Poses(poses.example, *fitted(*self._problem(poses, evidence), ways, tolerance, steps))

    def misfits(self, poses: Poses, evidence: Evidence) -> Array:
        return misfits(*self._problem(poses, evidence))

    def laid_out(self, poses: Poses, count: int = 256) -> tuple[Array, Array, Array]:
        """The examples' outlines in the query: points and unit normals, (m, 2, count), and the lengths between."""
        outlines, back = self.maps.outlines(poses.example, count).astype(float), np.linalg.inv(poses.matrix)
        x, y, normal_x, normal_y = outlines.transpose(2, 0, 1)
        mapped = back @ np.stack([x, y, np.ones_like(x)], 1)
        steps = back[..., :2] @ np.stack([-normal_y, normal_x], 1)
        points = mapped[:, :2] / mapped[:, 2:]
        tangents = (steps[:, :2] - points * steps[:, 2:]) / mapped[:, 2:]
        lengths = np.hypot(tangents[:, 0], tangents[:, 1]) + 1e-12
        hand = np.sign(np.linalg.det(back) * back[:, 2, 2])[:, None, None]
        outward = tangents[:, ::-1] * (hand * _QUARTER_TURN) / lengths[:, None]
        return points, outward, lengths * self.lengths[poses.example, None] / count

    def judged(self, poses: Poses, contour: Contour, evidence: Evidence) -> Poses:
        """With the weight of the evidence as each one's merit: 1 for an exact fit of the whole outline."""
        across, squared = self.misfits(poses, evidence)
        ratios = _CHANCE / _NOISES * np.exp(-np.minimum(squared[:, None] / (2 * _NOISES**2), 50))
        merit = np.log1p(ratios).mean(2).max(1) / np.log1p(_CHANCE / _NOISES[0, 0])
        points, normals, lengths = self.laid_out(poses, 128)
        seen = np.minimum((squared < _ON_OUTLINE**2).mean(1) * evidence.spacing * squared.shape[1] / lengths.sum(1), 1)
        merit += _SEEN_WEIGHT * np.log(seen + 0.01) - _LITTLE_SEEN_COST * np.maximum(_LITTLE_SEEN - seen, 0)
        if evidence.sided and self.sided:
            # Something hid part of the object, or lay against it. A fit that needs both is probably wrong.
            inner, outer = contour.covers(points - normals), contour.covers(points + normals)
            bare, buried = (
                (inner < _BARE).mean(1),
                ((outer > _BURIED) * lengths).sum(1) / (evidence.spacing * squared.shape[1]),
            )
            merit -= np.minimum(2 * bare, (across > _OUTSIDE).mean(1) + np.minimum(buried, _MOST_BURIED))
        return replace(poses, merit=np.maximum(merit, 1e-3))

    def visible(self, pose: Poses, evidence: Evidence) -> float:
        """The share of one pose's outline that has some of the query's outline on it."""
        explained = evidence.points[self.misfits(pose, evidence)[1][0] < _NEAR_OUTLINE**2, :2]
        if not explained.size:
            return 0.0
        distances = KDTree(explained).query(self.laid_out(pose)[0][0].T)[0]
        return float(np.mean(distances < 1.2 * (_ON_OUTLINE + evidence.spacing / 2)))

    def verdict(self, poses: Poses, contour: Contour) -> Verdict:
        """From judged poses, one a class, best first."""
        example = int(poses.example[0])
        disc, hull, symmetry = self._whole(example)
        from_query = poses.matrix[0] @ np.linalg.inv(contour.to_image)
        visible = self.visible(poses[:1], Evidence.of(contour, 4 * _SOME_POINTS, 0))
        # As in a scene: the root of the share that is seen, times the confidence that it is no chance.
        scores = np.maximum(
            poses.merit,
            np.sqrt(visible) * expit((poses.merit - _CHANCE_MERIT) / _CHANCE_SPREAD) * poses.merit / poses.merit[0],
        )
        match = posed_match(
            Warp(from_query, self.group, np.zeros(self.group.n_parameters), self._to_images[example], disc),
            hull,
            score=float(scores[0]),
            example=example,
            symmetry=symmetry,
            visible=visible,
            mismatch_after=1 - float(poses.merit[0]),
            converged=bool(poses.converged[0]),
        )
        odds = np.exp(_ODDS * (poses.merit - poses.merit[0])) * np.where(np.arange(len(poses)), 0.999, 1)
        return Verdict(self.examples.classes[poses.example], scores, odds, match, "outline")

    def _whole(self, example: int) -> tuple[Array, Array, int]:
        """The example's disc, hull and symmetry."""
        if example not in self._wholes:
            contour = Contour.unpack(self.examples.packed[example], self.examples.to_image[example])
            view = View(Cutout(contour.filled(), None, contour.to_image), self._whiten)
            disc, hull = contour.to_image @ view.unit, view.hull
            if not self._by_mass:
                corners = cv2.convexHull(np.concatenate([curve.points for curve in contour.curves]).astype(np.float32))
                disc, hull = self._to_images[example], project(contour.to_image, corners[:, 0])
            self._wholes[example] = disc, hull, view.symmetry
        return self._wholes[example]
