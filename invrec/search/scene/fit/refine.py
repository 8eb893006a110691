"""Refining poses by Gauss-Newton steps along the edges' normals, coarse to fine, dropping the hopeless on the way."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from invrec.base.threads import shares, threaded
from invrec.geometry.compiled import helper, kernel
from invrec.geometry.groups import Flexible, MatrixGroup, generators
from invrec.geometry.matrices import Array
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import edge_search
from invrec.search.scene.fit.edge_search import FINEST
from invrec.search.scene.fit.steps import move, solved
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    # An anchor is read at up to this radius, at which its pose is right within a pixel or two:
    anchor_pixels: float = 48.0
    coarsest: float = 88.0  # The whole template is read at a radius of at least this many pixels, whatever its anchor.
    # Both radii shrink by this factor under the flexible group, since a rigid pose misses a bent object by more.
    share_if_bent: float = 0.45
    screening_reach: float = 2.2  # A proposal is screened within this many radii of its anchor.
    # The quick score grows as this power of the anchor's size, since a larger piece gives a likelier pose.
    anchor_power: float = 0.2
    growth: float = 1.45  # The reach round the anchor grows by this factor in each step.
    # Each step's share of the working radius, the pixels by which an edge may miss, and the share of fits that go on:
    rough_steps: tuple[tuple[float, ...], ...] = (
        (0.5, 2.0, 1.0),
        (0.5, 2.0, 0.5),
        (1.0, 2.0, 0.6),
        (1.0, 1.3, 0.7),
        (1.0, 1.3, 1.0),
    )
    fewest_dropped_to: int = 40  # No fit is dropped from so few, since that would save no time.
    # The best fit at a place is kept from this quick score. Among many copies it may be far down the list.
    never_dropped: float = 5.0
    # Each step for finalists has a share of the finest radius, and the pixels by which an edge may miss.
    coarse_steps: tuple[tuple[float, float], ...] = ((0.5, 1.5), (0.5, 1.3))
    # The same, for those that are still hopeful:
    fine_steps: tuple[tuple[float, float], ...] = ((0.5, 1.0), (1.0, 1.0), (1.0, 0.7), (1.0, 0.6))
    # The largest radius, over the coarsest; and pixels that an edge may miss:
    swept_steps: tuple[tuple[int, float], ...] = ((2, 2.0), (2, 1.5), (4, 1.5))
    # These steps start from the last frame of a video, and have the form of `coarse_steps`.
    following_steps: tuple[tuple[float, float], ...] = ((0.25, 2.0), (0.5, 2.0), (0.5, 1.3), *[(1.0, 1.0)] * 6)
    # This many of them are always taken, and the others only until the pose has converged.
    least_following_steps: int = 5
    rough_points: int = 72  # A rough step reads this many points of a template, which are enough for eight parameters.
    fine_points: int = 256  # A fine step reads this many, and places an object within a tenth of a pixel.
    finalists: int = 50  # This many rough fits of a batch are refined further.
    # One place has at most this many, so that one object's look-alikes do not crowd out the rest.
    finalists_a_place: int = 8
    # Nothing inside the outline can save a fit whose quick score is under this share of chance's evidence.
    worth_measuring: float = 0.25
    worth_polishing: float = 0.2  # This is the same limit at half the resolution.
    far_behind: float = 0.25  # A fit with less than this share of the best quick score at its place is dropped.
    always_measured: int = 6  # This many fits are measured however poor they are, so that `predict` has a guess.
    # Share of chance's evidence: with many copies in view, more than `finalists` are good:
    always_finalist: float = 1.5
    at_rest: float = 0.25  # A fit has converged once a step moves its rim by fewer pixels than this.
    # A proposal may pass max_rotation by this many degrees, since fitting may bring it back.
    proposal_slack: float = 12.0
    fitting_slack: float = 6.0  # A rough fit may pass it by this many.
    same_proposal: float = 0.16  # Two proposals within this share of the radius lead to one fit.
    same_fit: float = 0.1  # Two fits within this share of the radius are one.
    # The priors below are weighed against this error of an edge, in pixels. Neighbouring points err together.
    edge_noise: float = 1.0
    # A step has this prior standard deviation in unit coordinates, which damps what the edges leave open.
    step_spread: float = 0.1
    # A step is at most this long in unit coordinates, since the edges that were read say nothing about more.
    longest_step: float = 0.3
    frame_spread: float = 0.02  # This replaces `step_spread` for a pose that comes from the last frame of a video.
    perspective_spread: float = 0.08  # In most views the depth changes by less than this from the centre to the rim.
    # A stretch has this prior standard deviation, so that the least tilted of equally good poses is taken.
    stretch_spread: float = 0.5
    # A pen, blur or over-exposure usually moves all edges outward by up to this many pixels.
    dilation_spread: float = 0.25
    most_dilation: float = 1.5  # Moving them by more pixels than this would let one shape pass for another.


SETTINGS = Settings()

# With fewer proposals or edge points than these, handing them to a thread takes longer than the work:
_SCREENED_A_THREAD, _POINTS_A_THREAD = 1000, 2500


def allowed(scene: Scene, proposals: Candidates) -> Candidates:
    """Keep the proposals that refinement might bring within the options' limits."""
    return proposals[scene.allows(proposals, SETTINGS.proposal_slack)]


def screened(scene: Scene, proposals: Candidates, each: int) -> Candidates:
    """Keep the proposals whose edge directions agree near their anchors: the best ``each`` at a place."""
    reach = proposals.anchor * [1, 1, SETTINGS.screening_reach]
    columns = proposals.template, proposals.pose, reach, _working_radii(scene, proposals)
    score = partial(edge_search.quick_scores, scene.pyramid.packed, scene.gallery.edges)
    parts = shares(len(proposals), _SCREENED_A_THREAD)
    quick_scores = np.concatenate(threaded(lambda rows: score(*(each[rows] for each in columns)), parts))
    quick_scores *= np.minimum(proposals.anchor[:, 2], 1) ** SETTINGS.anchor_power
    proposals = replace(proposals, quick_score=quick_scores)[quick_scores > 0].distinct(SETTINGS.same_proposal)
    return proposals[best_of_each(proposals.places(), -proposals.quick_score, each)]


def roughly(scene: Scene, fits: Candidates) -> Candidates:
    """Fit each pose outward from its anchor, where it is known best."""
    for step, (share, slack, kept) in enumerate(SETTINGS.rough_steps):
        reach = fits.anchor * [1, 1, 2 * SETTINGS.growth**step]
        reach[:, 2] += 2 * (step == len(SETTINGS.rough_steps) - 1)
        fits = _step(scene, fits, reach, share * _working_radii(scene, fits), SETTINGS.rough_points, slack)
        if not scene.occlusion:
            ahead = np.argsort(-fits.quick_score, kind="stable")[
                : max(int(kept * len(fits)), SETTINGS.fewest_dropped_to)
            ]
            leaders = best_of_each(fits.places(), -fits.quick_score)
            fits = fits[np.union1d(ahead, leaders[fits.quick_score[leaders] > SETTINGS.never_dropped])]
    return fits[scene.allows(fits, SETTINGS.fitting_slack)].distinct(SETTINGS.same_fit)


def finalists(fits: Candidates, chance: float, room: int = 1) -> tuple[Candidates, Candidates]:
    """The best rough fits, ``room`` times the usual number; and the fair ones at places that got none."""
    fits = fits[best_of_each(fits.places(), -fits.quick_score, SETTINGS.finalists_a_place)]
    count = max(room * SETTINGS.finalists, np.count_nonzero(fits.quick_score > SETTINGS.always_finalist * chance))
    leaders = best_of_each(fits.places(), -fits.quick_score)
    left = fits[leaders[(leaders >= count) & (fits.quick_score[leaders] > SETTINGS.never_dropped)]]
    return fits[:count], Candidates.of(left.template, left.pose)


def finely(scene: Scene, fits: Candidates, chance: float | None = None) -> Candidates:
    """Rough fits, refined on all their edges. Given the evidence of ``chance``, those far below it are dropped."""
    for steps, least in (
        (SETTINGS.coarse_steps, SETTINGS.worth_polishing),
        (SETTINGS.fine_steps, SETTINGS.worth_measuring),
    ):
        for share, slack in steps:
            radii = np.full(len(fits), share * FINEST)
            fits = _step(scene, fits, edge_search.everywhere(len(fits)), radii, SETTINGS.fine_points, slack)
        if chance is not None:
            fits = _hopeful(scene.within_limits(fits), least * chance)
    return scene.within_limits(fits)


def from_sweep(scene: Scene, fits: Candidates, steps: slice) -> Candidates:
    """Some of the ``steps`` that lead on from poses which are right within a pixel at their coarsest."""
    for times, slack in list(SETTINGS.swept_steps)[steps]:
        radii = np.minimum(times * scene.gallery.coarsest[fits.template], FINEST)
        fits = _step(scene, fits, edge_search.everywhere(len(fits)), radii, SETTINGS.rough_points, slack)
    return fits


def from_last_frame(scene: Scene, fits: Candidates) -> Candidates:
    """The best of each template's poses, from starts that are right within a few pixels."""
    for number, (share, slack) in enumerate(SETTINGS.following_steps):
        if number >= SETTINGS.least_following_steps and fits.converged.all():
            break
        radii = np.full(len(fits), share * FINEST)
        fits = _step(
            scene, fits, edge_search.everywhere(len(fits)), radii, SETTINGS.fine_points, slack, is_followed=True
        )
        if number == SETTINGS.least_following_steps // 2:
            fits = fits[best_of_each(fits.template, -fits.quick_score)]
    return scene.within_limits(fits)


def with_appearance(scene: Scene, fits: Candidates) -> Candidates:
    """Estimate each fit's `APPEARANCE` from its edges, without changing its pose."""
    radii = np.full(len(fits), FINEST)
    stepped = _step(
        scene, fits, edge_search.everywhere(len(fits)), radii, SETTINGS.rough_points, SETTINGS.fine_steps[-1][1]
    )
    stepped.appearance["edge_dilation"] = 0
    return replace(stepped, pose=fits.pose, converged=fits.converged)


def _hopeful(fits: Candidates, least: float) -> Candidates:
    """Drop duplicates, and the fits that another at the same place leaves far behind. The rest come best first."""
    fits = fits.distinct(SETTINGS.same_fit)
    _, leaders, places = np.unique(fits.places(), return_index=True, return_inverse=True)
    fits = fits[fits.quick_score >= SETTINGS.far_behind * fits.quick_score[leaders][places]]
    return fits[: max(SETTINGS.always_measured, np.count_nonzero(fits.quick_score > least))]


def _working_radii(scene: Scene, proposals: Candidates) -> Array:
    share = SETTINGS.share_if_bent if isinstance(scene.gallery.allowed.group, Flexible) else 1
    return np.clip(share * SETTINGS.anchor_pixels / proposals.anchor[:, 2], share * SETTINGS.coarsest, FINEST)


@cache
def _basis(group: MatrixGroup) -> Array:
    """Return the matrix from the group's parameters and the edge dilation to the unknowns of the normal equations."""
    return block_diag(generators(group), 1)


def _step(
    scene: Scene, fits: Candidates, reach: Array, radii: Array, points: int, slack: float, is_followed: bool = False
) -> Candidates:
    if not len(fits):
        return fits
    appearance, poses, basis = fits.appearance.copy(), fits.pose.copy(), _basis(scene.gallery.allowed.rigid_group)
    read = partial(edge_search.normal_equations, scene.pyramid.packed, scene.gallery.edges)
    columns, parts = (fits.template, poses, reach, radii, appearance), shares(len(fits), _POINTS_A_THREAD // points)
    results = threaded(lambda rows: read(*(each[rows] for each in columns), points, slack), parts)
    equations, quick_scores, agreement, octaves = map(np.concatenate, zip(*results, strict=True))
    pixels = 2.0**octaves
    dilations = fits.appearance["edge_dilation"] / pixels
    moved = _solve(equations, basis, poses, dilations, is_followed) * fits.radius() / pixels
    appearance["edge_dilation"] = dilations * pixels
    return replace(
        fits,
        pose=poses,
        appearance=appearance,
        quick_score=quick_scores,
        agreement=agreement,
        converged=moved < SETTINGS.at_rest,
    )


@helper
def _add_priors(pose: Array, dilation: float, is_followed: bool, equations: Array) -> None:
    """They keep a step short, and lean towards no perspective, no stretch and no dilation.

    In a video, whatever the edges leave open stays as it was in the last frame instead.
    """
    a, b = pose[0, 0] - pose[0, 2] * pose[2, 0], pose[0, 1] - pose[0, 2] * pose[2, 1]
    c, d = pose[1, 0] - pose[1, 2] * pose[2, 0], pose[1, 1] - pose[1, 2] * pose[2, 1]
    size, stretch = (
        a * a + b * b + c * c + d * d + 1e-12,
        0.0 if is_followed else (SETTINGS.edge_noise / SETTINGS.stretch_spread) ** 2,
    )
    # Most views are nearly frontal, but some are very steep: the prior has a long tail, and yields to the edges.
    perspective = (
        0.0
        if is_followed
        else SETTINGS.edge_noise**2 / (SETTINGS.perspective_spread**2 + pose[2, 0] ** 2 + pose[2, 1] ** 2)
    )
    # Each draws the unknown `first`, plus `sign` times `second`, to `wish`.
    for first, second, sign, wish, strength in (
        (6, 6, 0, -pose[2, 0], perspective),
        (7, 7, 0, -pose[2, 1], perspective),
        (0, 4, -1, (b * b + d * d - a * a - c * c) / size, stretch),
        (1, 3, 1, -2 * (a * b + c * d) / size, stretch),
        (8, 8, 0, -dilation, (SETTINGS.edge_noise / SETTINGS.dilation_spread) ** 2),
    ):
        for row, factor in ((first, 1), (second, sign)):
            equations[row, first] += factor * strength
            equations[row, second] += factor * strength * sign
            equations[row, 9] += factor * strength * wish
    for unknown in range(8):
        equations[unknown, unknown] += (
            SETTINGS.edge_noise / (SETTINGS.frame_spread if is_followed else SETTINGS.step_spread)
        ) ** 2


@kernel
def _solve(equations: Array, basis: Array, poses: Array, dilations: Array, is_followed: bool) -> Array:
    """Move the poses and the dilations in place. Returns the length of each step, in unit coordinates."""
    size, lengths = len(basis), np.zeros(len(poses))
    for n in range(len(poses)):
        _add_priors(poses[n], dilations[n], is_followed, equations[n])
        hessian, gradient = np.zeros((size, size)), np.zeros(size)
        for p in range(size):
            for i in range(9):
                if basis[p, i]:
                    gradient[p] += basis[p, i] * equations[n, i, 9]
                    for q in range(size):
                        for j in range(9):
                            hessian[p, q] += basis[p, i] * equations[n, i, j] * basis[q, j]
        step = solved(hessian, gradient)
        for p in range(size - 1):
            lengths[n], step[p] = (
                max(lengths[n], abs(step[p])),
                min(max(step[p], -SETTINGS.longest_step), SETTINGS.longest_step),
            )
        move(poses[n], basis, step)
        dilations[n] = min(max(dilations[n] + step[-1], -SETTINGS.most_dilation), SETTINGS.most_dilation)
    return lengths
