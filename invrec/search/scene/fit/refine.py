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
    coarsest: float = 88.0  # pixels: the whole template is never read at a smaller radius for its anchor's sake
    share_if_bent: float = 0.45  # of those two: a rigid pose misses a bent object by more
    screening_reach: float = 2.2  # in radii of the anchor
    anchor_power: float = 0.2  # a pose from a larger piece is a little likelier to be right
    growth: float = 1.45  # of the reach round the anchor, in each step
    # Each step's share of the working radius, the pixels by which an edge may miss, and the share of fits that go on:
    rough_steps: tuple[tuple[float, ...], ...] = (
        (0.5, 2.0, 1.0),
        (0.5, 2.0, 0.5),
        (1.0, 2.0, 0.6),
        (1.0, 1.3, 0.7),
        (1.0, 1.3, 1.0),
    )
    fewest_dropped_to: int = 40  # fits; dropping some of so few would save no time
    never_dropped: float = 5.0  # merit of the best at a place: among many copies, it may be far down the list
    # For finalists: each step's share of the finest radius, and the pixels by which an edge may miss:
    coarse_steps: tuple[tuple[float, float], ...] = ((0.5, 1.5), (0.5, 1.3))
    # The same, for those that are still hopeful:
    fine_steps: tuple[tuple[float, float], ...] = ((0.5, 1.0), (1.0, 1.0), (1.0, 0.7), (1.0, 0.6))
    # The largest radius, over the coarsest; and pixels that an edge may miss:
    swept_steps: tuple[tuple[int, float], ...] = ((2, 2.0), (2, 1.5), (4, 1.5))
    # As `coarse_steps`, from the last frame of a video:
    following_steps: tuple[tuple[float, float], ...] = ((0.25, 2.0), (0.5, 2.0), (0.5, 1.3), *[(1.0, 1.0)] * 6)
    least_following_steps: int = 5  # of those; the others are taken only until the pose is at rest
    rough_points: int = 72  # of a template, in a rough step; enough for eight parameters
    fine_points: int = 256  # in a fine step, which places an object within a tenth of a pixel
    finalists: int = 50  # rough fits of a batch that are refined further
    finalists_a_place: int = 8  # so that one object's look-alikes do not crowd out the rest
    worth_measuring: float = 0.25  # merit, as a share of chance's evidence, below which nothing inside can save a fit
    worth_polishing: float = 0.2  # likewise, at half the resolution
    far_behind: float = 0.25  # of the best merit at a place
    always_measured: int = 6  # fits, however poor, so that `predict` has a guess
    # Share of chance's evidence: with many copies in view, more than `finalists` are good:
    always_finalist: float = 1.5
    at_rest: float = 0.25  # pixels that the last step moved the rim
    proposal_slack: float = 12.0  # degrees past max_rotation, from which fitting may bring a proposal back
    fitting_slack: float = 6.0  # the same, for a rough fit
    same_proposal: float = 0.16  # share of the radius, within which two proposals lead to one fit
    same_fit: float = 0.1  # share of the radius, within which two fits are one
    edge_noise: float = 1.0  # pixels, which the priors below are weighed against; neighbouring points err together
    step_spread: float = 0.1  # of one step, in unit coordinates; it damps what the edges leave open
    longest_step: float = 0.3  # in unit coordinates; beyond it the edges that were read say nothing
    frame_spread: float = 0.02  # as `step_spread`, from a pose that the last frame of a video gave
    perspective_spread: float = 0.08  # change of depth from the centre to the rim, that most views stay within
    stretch_spread: float = 0.5  # so that of poses that fit equally well, the least tilted is taken
    dilation_spread: float = 0.25  # pixels by which a pen, a blur or over-exposure usually moves all edges
    most_dilation: float = 1.5  # pixels; more would let one shape pass for another


SETTINGS = Settings()

# With fewer proposals or edge points than these, handing them to a thread takes longer than the work:
_SCREENED_A_THREAD, _POINTS_A_THREAD = 1000, 2500


def allowed(scene: Scene, proposals: Candidates) -> Candidates:
    """Those that refinement might bring within the options' limits."""
    return proposals[scene.allows(proposals, SETTINGS.proposal_slack)]


def screened(scene: Scene, proposals: Candidates, each: int) -> Candidates:
    """Those whose edge directions agree near their anchors, best first, and at most ``each`` for a place and size."""
    reach = proposals.anchor * [1, 1, SETTINGS.screening_reach]
    columns = proposals.template, proposals.pose, reach, _working_radii(scene, proposals)
    score = partial(edge_search.quick_merits, scene.pyramid.packed, scene.gallery.edges)
    parts = shares(len(proposals), _SCREENED_A_THREAD)
    merits = np.concatenate(threaded(lambda rows: score(*(each[rows] for each in columns)), parts))
    merits *= np.minimum(proposals.anchor[:, 2], 1) ** SETTINGS.anchor_power
    proposals = replace(proposals, merit=merits)[merits > 0].distinct(SETTINGS.same_proposal)
    return proposals[best_of_each(proposals.places(), -proposals.merit, each)]


def roughly(scene: Scene, fits: Candidates) -> Candidates:
    """Fit each pose outward from its anchor, where it is known best."""
    for step, (share, slack, kept) in enumerate(SETTINGS.rough_steps):
        reach = fits.anchor * [1, 1, 2 * SETTINGS.growth**step]
        reach[:, 2] += 2 * (step == len(SETTINGS.rough_steps) - 1)
        fits = _step(scene, fits, reach, share * _working_radii(scene, fits), SETTINGS.rough_points, slack)
        if not scene.occlusion:
            ahead = np.argsort(-fits.merit, kind="stable")[: max(int(kept * len(fits)), SETTINGS.fewest_dropped_to)]
            leaders = best_of_each(fits.places(), -fits.merit)
            fits = fits[np.union1d(ahead, leaders[fits.merit[leaders] > SETTINGS.never_dropped])]
    return fits[scene.allows(fits, SETTINGS.fitting_slack)].distinct(SETTINGS.same_fit)


def finalists(fits: Candidates, chance: float, room: int = 1) -> tuple[Candidates, Candidates]:
    """The best rough fits, ``room`` times the usual number; and the fair ones at places that got none."""
    fits = fits[best_of_each(fits.places(), -fits.merit, SETTINGS.finalists_a_place)]
    count = max(room * SETTINGS.finalists, np.count_nonzero(fits.merit > SETTINGS.always_finalist * chance))
    leaders = best_of_each(fits.places(), -fits.merit)
    left = fits[leaders[(leaders >= count) & (fits.merit[leaders] > SETTINGS.never_dropped)]]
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
            fits = fits[best_of_each(fits.template, -fits.merit)]
    return scene.within_limits(fits)


def with_appearance(scene: Scene, fits: Candidates) -> Candidates:
    """With the same poses, and what their edges show of their `APPEARANCE`."""
    radii = np.full(len(fits), FINEST)
    stepped = _step(
        scene, fits, edge_search.everywhere(len(fits)), radii, SETTINGS.rough_points, SETTINGS.fine_steps[-1][1]
    )
    stepped.appearance["edge_dilation"] = 0
    return replace(stepped, pose=fits.pose, converged=fits.converged)


def _hopeful(fits: Candidates, least: float) -> Candidates:
    """Best first, without copies and those that a fit at the same place leaves far behind."""
    fits = fits.distinct(SETTINGS.same_fit)
    _, leaders, places = np.unique(fits.places(), return_index=True, return_inverse=True)
    fits = fits[fits.merit >= SETTINGS.far_behind * fits.merit[leaders][places]]
    return fits[: max(SETTINGS.always_measured, np.count_nonzero(fits.merit > least))]


def _working_radii(scene: Scene, proposals: Candidates) -> Array:
    share = SETTINGS.share_if_bent if isinstance(scene.gallery.allowed.group, Flexible) else 1
    return np.clip(share * SETTINGS.anchor_pixels / proposals.anchor[:, 2], share * SETTINGS.coarsest, FINEST)


@cache
def _basis(group: MatrixGroup) -> Array:
    """From the group's parameters and the edge dilation to the unknowns of `edge_search.normal_equations`."""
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
    equations, merits, agreement, octaves = map(np.concatenate, zip(*results, strict=True))
    pixels = 2.0**octaves
    dilations = fits.appearance["edge_dilation"] / pixels
    moved = _solve(equations, basis, poses, dilations, is_followed) * fits.radius() / pixels
    appearance["edge_dilation"] = dilations * pixels
    return replace(
        fits, pose=poses, appearance=appearance, merit=merits, agreement=agreement, converged=moved < SETTINGS.at_rest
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
        curvature, pull = np.zeros((size, size)), np.zeros(size)
        for p in range(size):
            for i in range(9):
                if basis[p, i]:
                    pull[p] += basis[p, i] * equations[n, i, 9]
                    for q in range(size):
                        for j in range(9):
                            curvature[p, q] += basis[p, i] * equations[n, i, j] * basis[q, j]
        step = solved(curvature, pull)
        for p in range(size - 1):
            lengths[n], step[p] = (
                max(lengths[n], abs(step[p])),
                min(max(step[p], -SETTINGS.longest_step), SETTINGS.longest_step),
            )
        move(poses[n], basis, step)
        dilations[n] = min(max(dilations[n] + step[-1], -SETTINGS.most_dilation), SETTINGS.most_dilation)
    return lengths
