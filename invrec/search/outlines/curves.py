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


class Settings(NamedTuple):
    least_visible: float = 0.12  # An answer needs this share of an example's outline.
    least_length: int = 12  # A curve with fewer pixels has no shape.
    least_radius: float = 4.0  # A pose that gives an object a smaller radius in pixels would fit any speck.
    one_bend: float = 5.1  # An arc with a shorter normalized length fits anywhere. A straight line has 4.9.
    one_bend_affine: float = 7.8  # This is the same limit under affine maps, where a parabola has 7.5.
    rough_slack: float = 15.0  # A proposal may pass max_rotation by this many degrees, since fitting may bring it back.
    rotation_slack: float = 1.0  # Noise may take a fit this many degrees past max_rotation.
    # The depth may change by this much from the centre to the rim. At 1 the horizon touches the object.
    most_perspective: float = 0.9
    few_points: int = 48  # This many points of the query's outline rank the proposals.
    some_points: int = 128  # This many fit the best proposals.
    all_points: int = 384  # This many score the finalists.
    many_poses: int = 2000  # With more proposals than this, a first pass thins them out.
    fewest_points: int = 20  # That pass reads this many points.
    winnowing: int = 5  # It keeps one pose in so many.
    loose: float = 0.7  # The tolerance is this many pixels before it narrows to `TIGHT`.
    rough_share: float = 1 / 16  # A proposal misses by about this share of the query's standard deviation.
    rough_range: tuple[float, float] = (1.5, 4.0)  # That tolerance is kept within these pixels.
    rough_tightening: float = 2 / 3  # The first fit narrows it by this factor.
    room_for_one_more: int = 16  # One example may have a further pose for every so many poses in all.
    steps: int = 4  # An affine fit converges within this many steps.
    projective_steps: int = 8  # A projective fit starts further off, and needs this many.
    on_outline: float = 1.0  # A point within this many pixels of the outline is explained.
    near_outline: float = 1.5  # A point within this many pixels counts towards the visible share.
    chance: float = 3.0  # A wrong fit comes within this many pixels of some outline anyway.
    seen_weight: float = 0.03  # The logarithm of the visible share gets this weight, so that the fuller fit wins a tie.
    little_seen: float = 0.2  # A scrap with less than this share of an example fits anywhere.
    little_seen_cost: float = 3.0  # The fit's score falls at this rate as the share falls short of that.
    bare: float = 0.1  # A stretch of outline is missing where the coverage just inside it is below this.
    buried: float = 0.9  # Something lies against the outline where the coverage just outside it is above this.
    outside: float = 0.8  # A point of the query is unexplained from this many pixels outside the outline.
    most_buried: float = 0.3  # What lies against the outline costs at most this much of the fit's score.
    sure_fit_score: float = 0.35  # Below this score, the search is repeated thoroughly.
    clear_lead: float = 0.17  # It is also repeated if the second class is behind by less than this.
    fragment: float = 0.3  # A bare curve that shows less than this share has too little to contradict a wrong fit.
    fragment_lead: float = 0.15  # It then needs this lead over the second class.
    tied_fit_score: float = 0.6  # A second class that fits this well may be the right one.
    tied_lead: float = 0.03  # It is ruled out if it is behind by this much.
    tied_visible: float = 0.5  # It is also ruled out if more than this share is visible.
    chance_fit_score: float = 0.3  # The fits of unknown objects end at this score.
    chance_spread: float = 0.04  # The confidence rises over this range of scores.
    odds: float = 40.0  # A unit of the fit's score is worth this many nats.


SETTINGS = Settings()

TIGHT = 0.45
"""Two outlines of one object agree within this many pixels."""


# A fit score is a mean log likelihood ratio against chance, at whichever noise suits the fit best, over its greatest.
_NOISES = np.array([[0.08], [0.15], [0.3], [0.6], [1.0]], np.float32)  # The noise levels are in pixels.
_QUARTER_TURN = np.array([[1], [-1]])
_UNCLEAR = "no outline fits it clearly"
_STRAIGHT = "the outline is straight, or too short to identify"


class Effort(NamedTuple):
    density: float
    """This is the density of the arcs that are looked up."""
    nearest: tuple[int, float]
    """The count and the slack of `ArcIndex.look_up`."""
    widths: tuple[int, int, int]
    """How many poses are fitted roughly, closely, and to the whole outline."""


# Each is tried only where the one before it leaves doubt.
CURSORY = Effort(0.2, (3, 8.0), (10, 3, 3))
QUICK = Effort(0.8, (4, 4.0), (20, 8, 3))
THOROUGH = Effort(3, (10, 2.5), (240, 100, 10))


@dataclass(frozen=True)
class Poses(Rows):
    """Ways in which examples might lie."""

    example: Array
    matrix: Array
    """Each matrix goes from the query's pixels to the example's unit coordinates."""
    fit_score: Array
    converged: Array

    @classmethod
    def of(cls, examples: Array, matrices: Array) -> "Poses":
        return cls(examples, matrices, np.zeros(len(examples)), np.zeros(len(examples), bool))

    def best(self, count: int, each: int) -> "Poses":
        return self[best_of_each(self.example, -self.fit_score, each)[:count]]

    def varied(self, count: int) -> "Poses":
        """The best, without letting one example crowd out the others."""
        return self.best(count, 2 + count // SETTINGS.room_for_one_more)


@dataclass(frozen=True)
class Evidence:
    points: Array
    """These are points of a query's outline, (n, 4): x, y and the normal."""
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
    first, second = [*poses.fit_score[:2].tolist(), 0, 0][:2]
    return bool(first >= SETTINGS.sure_fit_score and first - second >= SETTINGS.clear_lead)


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
            plain = SETTINGS.one_bend_affine if self._whiten else SETTINGS.one_bend
            if 0 < normalized_length(longest.path.T, self._whiten) < plain:
                return Verdict.none("the arc is too short to identify: it is one plain bend, which fits anywhere")
        evidence = Evidence.of(contour, SETTINGS.all_points)
        poses = self._by_class(self.search(contour, evidence, QUICK, hint))
        if not _is_clear(poses):
            poses = self._by_class(poses + self.search(contour, evidence, THOROUGH))
        if not len(poses):
            return Verdict.none(_STRAIGHT)
        verdict = self.verdict(poses, contour)
        assert verdict.match is not None
        if verdict.match.visible < SETTINGS.least_visible:
            return Verdict.none(f"too little of any known outline is seen ({verdict.match.visible:.0%})")
        is_fragment = contour.cover is None and verdict.match.visible < SETTINGS.fragment
        to_beat = (
            poses.fit_score[0] - SETTINGS.fragment_lead
            if is_fragment
            else max(SETTINGS.tied_fit_score, poses.fit_score[0] - SETTINGS.tied_lead)
        )
        if len(poses) > 1 and poses.fit_score[1] > to_beat and verdict.match.visible < SETTINGS.tied_visible:
            return Verdict.none("the arc is too short or too plain to identify: several objects fit it equally well")
        return verdict

    def decide_if_clear(self, contour: Contour, with_pose: bool) -> Verdict:
        """Decide as `decide` does, but only where a cursory search leaves no doubt."""
        evidence = Evidence.of(contour, SETTINGS.all_points if with_pose else SETTINGS.some_points)
        poses = self._by_class(self.search(contour, evidence, CURSORY))
        if not _is_clear(poses):
            return Verdict.none(_UNCLEAR)
        if with_pose:
            return self.verdict(poses, contour)
        return Verdict(self.examples.classes[poses.example[:1]], np.ones(1), np.ones(1), source="outline")

    def _by_class(self, poses: Poses) -> Poses:
        return poses[best_of_each(self.examples.classes[poses.example], -poses.fit_score)]

    def search(self, contour: Contour, evidence: Evidence, effort: Effort, hint: Poses | None = None) -> Poses:
        """A few well-fitted and judged poses, from the arcs of ``contour``, that explain most of ``evidence``."""
        sided = evidence.sided and self.sided
        curves = [curve for curve in contour.curves if curve.length() >= SETTINGS.least_length]
        poses = Poses.of(*self._index.propose(curves, effort.density, effort.nearest, not sided, self.allowed.mirror))
        poses = poses[self._plausible(poses, evidence, SETTINGS.rough_slack)]
        if len(poses):
            few = evidence.thinned(round(SETTINGS.few_points * effort.density**0.5))
            rough = float(
                np.clip(np.sqrt(evidence.points[:, :2].var(0).sum()) * SETTINGS.rough_share, *SETTINGS.rough_range)
            )
            if len(poses) > SETTINGS.many_poses:
                poses = self._closest(poses, few.thinned(SETTINGS.fewest_points), rough)
                poses = poses[np.argsort(-poses.fit_score)[: len(poses) // SETTINGS.winnowing]]
            poses = self._closest(poses, few, rough).varied(effort.widths[0])
            poses = self.refined(poses, few, self._linear_ways, SETTINGS.rough_tightening * rough, SETTINGS.steps)
            poses = poses.varied(effort.widths[1])
        poses = poses + hint if hint else poses
        steps = SETTINGS.projective_steps if isinstance(self.group, Projective) else SETTINGS.steps
        for points, tolerance in {SETTINGS.some_points: SETTINGS.loose, len(evidence.points): TIGHT}.items():
            thinned = evidence.thinned(points)
            if len(poses):
                poses = self.refined(poses, thinned, self._ways, tolerance, steps)
                poses = poses[self._plausible(poses, evidence, SETTINGS.rotation_slack)]
            if len(poses):
                poses = self.judged(poses, contour, thinned).best(effort.widths[2], 2)
        return poses

    def _closest(self, poses: Poses, evidence: Evidence, tolerance: float) -> Poses:
        """Score the poses by how close the outlines lie, without refining them."""
        return replace(poses, fit_score=(1 / (1 + self.misfits(poses, evidence)[1] / tolerance**2)).mean(1))

    def from_match(self, match: Match, contour: Contour) -> Poses:
        """The pose that another search found, fitted and judged as ours are."""
        assert match.pose is not None and match.example is not None
        matrix = np.linalg.solve(match.pose @ self._to_images[match.example], contour.to_image)
        pose, evidence = Poses.of(np.array([match.example]), matrix[None]), Evidence.of(contour, SETTINGS.some_points)
        return self.judged(self.refined(pose, evidence, self._ways, TIGHT, 1), contour, evidence)

    def explained(self, pose: Poses, contour: Contour) -> float:
        """The share of the contour that lies on one pose's outline."""
        return float(
            np.mean(self.misfits(pose, Evidence.of(contour, SETTINGS.some_points, 0))[1] < SETTINGS.on_outline**2)
        )

    def _plausible(self, poses: Poses, evidence: Evidence, slack: float) -> Array:
        has_depth = (poses.matrix[:, 2] != (0, 0, 1)).any()
        linear = local_linear(poses.matrix, evidence.points[:, :2].mean(0)) if has_depth else poses.matrix[:, :2, :2]
        scales = evidence.pixel / (scale_of(linear) * self._radii[poses.example] + 1e-300)
        keep = self.allowed.admits(linear, slack, scales) & (stretches(linear)[0] * SETTINGS.least_radius < 1)
        if has_depth:
            back = np.linalg.inv(poses.matrix)[:, 2]
            keep &= np.hypot(back[:, 0], back[:, 1]) < SETTINGS.most_perspective * np.abs(back[:, 2])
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
        """Score the poses by the weight of the evidence, which is 1 for an exact fit of the whole outline."""
        across, squared = self.misfits(poses, evidence)
        ratios = SETTINGS.chance / _NOISES * np.exp(-np.minimum(squared[:, None] / (2 * _NOISES**2), 50))
        fit_score = np.log1p(ratios).mean(2).max(1) / np.log1p(SETTINGS.chance / _NOISES[0, 0])
        points, normals, lengths = self.laid_out(poses, 128)
        seen = np.minimum(
            (squared < SETTINGS.on_outline**2).mean(1) * evidence.spacing * squared.shape[1] / lengths.sum(1), 1
        )
        fit_score += SETTINGS.seen_weight * np.log(seen + 0.01) - SETTINGS.little_seen_cost * np.maximum(
            SETTINGS.little_seen - seen, 0
        )
        if evidence.sided and self.sided:
            # Something hid part of the object, or lay against it. A fit that needs both is probably wrong.
            inner, outer = contour.covers(points - normals), contour.covers(points + normals)
            bare, buried = (
                (inner < SETTINGS.bare).mean(1),
                ((outer > SETTINGS.buried) * lengths).sum(1) / (evidence.spacing * squared.shape[1]),
            )
            fit_score -= np.minimum(
                2 * bare, (across > SETTINGS.outside).mean(1) + np.minimum(buried, SETTINGS.most_buried)
            )
        return replace(poses, fit_score=np.maximum(fit_score, 1e-3))

    def visible(self, pose: Poses, evidence: Evidence) -> float:
        """The share of one pose's outline that has some of the query's outline on it."""
        explained = evidence.points[self.misfits(pose, evidence)[1][0] < SETTINGS.near_outline**2, :2]
        if not explained.size:
            return 0.0
        distances = KDTree(explained).query(self.laid_out(pose)[0][0].T)[0]
        return float(np.mean(distances < 1.2 * (SETTINGS.on_outline + evidence.spacing / 2)))

    def verdict(self, poses: Poses, contour: Contour) -> Verdict:
        """Make the verdict from scored poses, one for each class and the best first."""
        example = int(poses.example[0])
        disc, hull, symmetry = self._whole(example)
        from_query = poses.matrix[0] @ np.linalg.inv(contour.to_image)
        visible = self.visible(poses[:1], Evidence.of(contour, 4 * SETTINGS.some_points, 0))
        # As in a scene: the root of the share that is seen, times the confidence that it is no chance.
        scores = np.maximum(
            poses.fit_score,
            np.sqrt(visible)
            * expit((poses.fit_score - SETTINGS.chance_fit_score) / SETTINGS.chance_spread)
            * poses.fit_score
            / poses.fit_score[0],
        )
        match = posed_match(
            Warp(from_query, self.group, np.zeros(self.group.n_parameters), self._to_images[example], disc),
            hull,
            score=float(scores[0]),
            example=example,
            symmetry=symmetry,
            visible=visible,
            mismatch_after=1 - float(poses.fit_score[0]),
            converged=bool(poses.converged[0]),
        )
        odds = np.exp(SETTINGS.odds * (poses.fit_score - poses.fit_score[0])) * np.where(
            np.arange(len(poses)), 0.999, 1
        )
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
