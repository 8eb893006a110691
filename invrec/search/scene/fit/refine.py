"""Refining poses by Gauss-Newton steps along the edges' normals, coarse to fine, dropping the hopeless on the way."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from invrec.geometry.compiled import helper, kernel
from invrec.geometry.groups import Flexible, MatrixGroup, generators
from invrec.geometry.matrices import Array
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import edge_search
from invrec.search.scene.fit.edge_search import FINEST
from invrec.search.scene.fit.steps import move, solved
from invrec.search.scene.scene import Scene

_ANCHOR_PIXELS = 48.0  # an anchor is read at up to this radius, at which its pose is right within a pixel or two
_COARSEST = 88.0  # pixels: the whole template is never read at a smaller radius for its anchor's sake
_SHARE_IF_BENT = 0.45  # of those two: a rigid pose misses a bent object by more
_SCREENING_REACH = 2.2  # in radii of the anchor
_ANCHOR_POWER = 0.2  # a pose from a larger piece is a little likelier to be right
_GROWTH = 1.45  # of the reach round the anchor, in each step
_ROUGH_STEPS = ((0.5, 2.0, 1.0), (0.5, 2.0, 0.5), (1.0, 2.0, 0.6), (1.0, 1.3, 0.7), (1.0, 1.3, 1.0))
"""Each step's share of the working radius, the pixels by which an edge may miss, and the share of fits that go on."""
_FEWEST_DROPPED_TO = 40
_NEVER_DROPPED = 5.0  # merit of the best at a place: among many copies, it may be far down the list
_COARSE_STEPS, _FINE_STEPS = ((0.5, 1.5), (0.5, 1.3)), ((0.5, 1.0), (1.0, 1.0), (1.0, 0.7), (1.0, 0.6))
_SWEPT_STEPS = ((2, 2.0), (2, 1.5), (4, 1.5))  # the largest radius, over the coarsest; and pixels that an edge may miss
_FOLLOWING_STEPS = ((0.25, 2.0), (0.5, 2.0), (0.5, 1.3), *[(1.0, 1.0)] * 6)
_LEAST_FOLLOWING_STEPS = 5
_ROUGH_POINTS, _FINE_POINTS = 72, 256
_FINALISTS, _FINALISTS_A_PLACE = 50, 8
_WORTH_MEASURING = 0.25  # merit, as a share of chance's evidence, below which nothing inside can save a fit
_WORTH_POLISHING = 0.2  # likewise, at half the resolution
_FAR_BEHIND = 0.25  # of the best merit at a place
_ALWAYS_MEASURED = 6
_ALWAYS_FINALIST = 1.5  # share of chance's evidence: with many copies in view, more than `_FINALISTS` are good
_AT_REST = 0.25  # pixels that the last step moved the rim
_PROPOSAL_SLACK, _FITTING_SLACK = 12.0, 6.0  # degrees past max_rotation, for a proposal and for a rough fit
_SAME_PROPOSAL, _SAME_FIT = 0.16, 0.1  # of the radius
_EDGE_NOISE = 1.0  # pixels, which the priors below are weighed against; neighbouring points err together
_STEP_SPREAD, _LONGEST_STEP = 0.1, 0.3  # of one step, in unit coordinates
_FRAME_SPREAD = 0.02  # the same, from a pose that the last frame of a video gave
_PERSPECTIVE_SPREAD = 0.08
_STRETCH_SPREAD = 0.5  # so that of poses that fit equally well, the least tilted is taken
_DILATION_SPREAD, _MOST_DILATION = 0.25, 1.5  # pixels by which a pen, a blur or over-exposure moves all edges


def allowed(scene: Scene, proposals: Candidates) -> Candidates:
    """Those that refinement might bring within the options' limits."""
    return proposals[scene.allows(proposals, _PROPOSAL_SLACK)]


def screened(scene: Scene, proposals: Candidates, each: int) -> Candidates:
    """Those whose edge directions agree near their anchors, best first, and at most ``each`` for a place and size."""
    reach = proposals.anchor * [1, 1, _SCREENING_REACH]
    merits = edge_search.quick_merits(
        scene.pyramid.packed,
        scene.gallery.edges,
        proposals.template,
        proposals.pose,
        reach,
        _working_radii(scene, proposals),
    )
    merits *= np.minimum(proposals.anchor[:, 2], 1) ** _ANCHOR_POWER
    proposals = replace(proposals, merit=merits)[merits > 0].distinct(_SAME_PROPOSAL)
    return proposals[best_of_each(proposals.places(), -proposals.merit, each)]


def roughly(scene: Scene, fits: Candidates) -> Candidates:
    """Fit each pose outward from its anchor, where it is known best."""
    for step, (share, slack, kept) in enumerate(_ROUGH_STEPS):
        reach = fits.anchor * [1, 1, 2 * _GROWTH**step]
        reach[:, 2] += 2 * (step == len(_ROUGH_STEPS) - 1)
        fits = _step(scene, fits, reach, share * _working_radii(scene, fits), _ROUGH_POINTS, slack)
        if not scene.occlusion:
            ahead = np.argsort(-fits.merit, kind="stable")[: max(int(kept * len(fits)), _FEWEST_DROPPED_TO)]
            leaders = best_of_each(fits.places(), -fits.merit)
            fits = fits[np.union1d(ahead, leaders[fits.merit[leaders] > _NEVER_DROPPED])]
    return fits[scene.allows(fits, _FITTING_SLACK)].distinct(_SAME_FIT)


def finalists(fits: Candidates, chance: float, room: int = 1) -> tuple[Candidates, Candidates]:
    """The best rough fits, ``room`` times the usual number; and the fair ones at places that got none."""
    fits = fits[best_of_each(fits.places(), -fits.merit, _FINALISTS_A_PLACE)]
    count = max(room * _FINALISTS, np.count_nonzero(fits.merit > _ALWAYS_FINALIST * chance))
    leaders = best_of_each(fits.places(), -fits.merit)
    left = fits[leaders[(leaders >= count) & (fits.merit[leaders] > _NEVER_DROPPED)]]
    return fits[:count], Candidates.of(left.template, left.pose)


def finely(scene: Scene, fits: Candidates, chance: float | None = None) -> Candidates:
    """Rough fits, refined on all their edges. Given the evidence of ``chance``, those far below it are dropped."""
    for steps, least in ((_COARSE_STEPS, _WORTH_POLISHING), (_FINE_STEPS, _WORTH_MEASURING)):
        for share, slack in steps:
            radii = np.full(len(fits), share * FINEST)
            fits = _step(scene, fits, edge_search.everywhere(len(fits)), radii, _FINE_POINTS, slack)
        if chance is not None:
            fits = _hopeful(scene.within_limits(fits), least * chance)
    return scene.within_limits(fits)


def from_sweep(scene: Scene, fits: Candidates, steps: slice) -> Candidates:
    """Some of the ``steps`` that lead on from poses which are right within a pixel at their coarsest."""
    for times, slack in list(_SWEPT_STEPS)[steps]:
        radii = np.minimum(times * scene.gallery.coarsest[fits.template], FINEST)
        fits = _step(scene, fits, edge_search.everywhere(len(fits)), radii, _ROUGH_POINTS, slack)
    return fits


def from_last_frame(scene: Scene, fits: Candidates) -> Candidates:
    """The best of each template's poses, from starts that are right within a few pixels."""
    for number, (share, slack) in enumerate(_FOLLOWING_STEPS):
        if number >= _LEAST_FOLLOWING_STEPS and fits.converged.all():
            break
        radii = np.full(len(fits), share * FINEST)
        fits = _step(scene, fits, edge_search.everywhere(len(fits)), radii, _FINE_POINTS, slack, is_followed=True)
        if number == _LEAST_FOLLOWING_STEPS // 2:
            fits = fits[best_of_each(fits.template, -fits.merit)]
    return scene.within_limits(fits)


def with_appearance(scene: Scene, fits: Candidates) -> Candidates:
    """With the same poses, and what their edges show of their `APPEARANCE`."""
    radii = np.full(len(fits), FINEST)
    stepped = _step(scene, fits, edge_search.everywhere(len(fits)), radii, _ROUGH_POINTS, _FINE_STEPS[-1][1])
    stepped.appearance["edge_dilation"] = 0
    return replace(stepped, pose=fits.pose, converged=fits.converged)


def _hopeful(fits: Candidates, least: float) -> Candidates:
    """Best first, without copies and those that a fit at the same place leaves far behind."""
    fits = fits.distinct(_SAME_FIT)
    _, leaders, places = np.unique(fits.places(), return_index=True, return_inverse=True)
    fits = fits[fits.merit >= _FAR_BEHIND * fits.merit[leaders][places]]
    return fits[: max(_ALWAYS_MEASURED, np.count_nonzero(fits.merit > least))]


def _working_radii(scene: Scene, proposals: Candidates) -> Array:
    share = _SHARE_IF_BENT if isinstance(scene.gallery.allowed.group, Flexible) else 1
    return np.clip(share * _ANCHOR_PIXELS / proposals.anchor[:, 2], share * _COARSEST, FINEST)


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
    equations, merits, agreement, octaves = edge_search.normal_equations(
        scene.pyramid.packed, scene.gallery.edges, fits.template, poses, reach, radii, appearance, points, slack
    )
    pixels = 2.0**octaves
    dilations = fits.appearance["edge_dilation"] / pixels
    moved = _solve(equations, basis, poses, dilations, is_followed) * fits.radius() / pixels
    appearance["edge_dilation"] = dilations * pixels
    return replace(
        fits, pose=poses, appearance=appearance, merit=merits, agreement=agreement, converged=moved < _AT_REST
    )


@helper
def _add_priors(pose: Array, dilation: float, is_followed: bool, equations: Array) -> None:
    """They keep a step short, and lean towards no perspective, no stretch and no dilation.

    In a video, whatever the edges leave open stays as it was in the last frame instead.
    """
    a, b = pose[0, 0] - pose[0, 2] * pose[2, 0], pose[0, 1] - pose[0, 2] * pose[2, 1]
    c, d = pose[1, 0] - pose[1, 2] * pose[2, 0], pose[1, 1] - pose[1, 2] * pose[2, 1]
    size, stretch = a * a + b * b + c * c + d * d + 1e-12, 0.0 if is_followed else (_EDGE_NOISE / _STRETCH_SPREAD) ** 2
    # Most views are nearly frontal, but some are very steep: the prior has a long tail, and yields to the edges.
    perspective = 0.0 if is_followed else _EDGE_NOISE**2 / (_PERSPECTIVE_SPREAD**2 + pose[2, 0] ** 2 + pose[2, 1] ** 2)
    # Each draws the unknown `first`, plus `sign` times `second`, to `wish`.
    for first, second, sign, wish, strength in (
        (6, 6, 0, -pose[2, 0], perspective),
        (7, 7, 0, -pose[2, 1], perspective),
        (0, 4, -1, (b * b + d * d - a * a - c * c) / size, stretch),
        (1, 3, 1, -2 * (a * b + c * d) / size, stretch),
        (8, 8, 0, -dilation, (_EDGE_NOISE / _DILATION_SPREAD) ** 2),
    ):
        for row, factor in ((first, 1), (second, sign)):
            equations[row, first] += factor * strength
            equations[row, second] += factor * strength * sign
            equations[row, 9] += factor * strength * wish
    for unknown in range(8):
        equations[unknown, unknown] += (_EDGE_NOISE / (_FRAME_SPREAD if is_followed else _STEP_SPREAD)) ** 2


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
            lengths[n], step[p] = max(lengths[n], abs(step[p])), min(max(step[p], -_LONGEST_STEP), _LONGEST_STEP)
        move(poses[n], basis, step)
        dilations[n] = min(max(dilations[n] + step[-1], -_MOST_DILATION), _MOST_DILATION)
    return lengths
