"""Refining poses by Gauss-Newton steps along the edges' normals, coarse to fine, dropping the hopeless on the way."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from invrec.geometry.groups import MatrixGroup, generators
from invrec.geometry.matrices import Array, local_linear
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import edge_search
from invrec.search.scene.fit.edge_search import FINEST
from invrec.search.scene.scene import Scene

_ANCHOR_PIXELS = 48.0  # an anchor is read at up to this radius, at which its pose is right within a pixel or two
_COARSEST = 88.0  # pixels: the whole template is never read at a smaller radius for its anchor's sake
_SCREENING_REACH = 2.2  # in radii of the anchor
_ANCHOR_POWER = 0.2  # a pose from a larger piece is a little likelier to be right
_GROWTH = 1.45  # of the reach round the anchor, in each step
_ROUGH_STEPS = ((0.5, 2.0, 1.0), (0.5, 2.0, 0.5), (1.0, 2.0, 0.6), (1.0, 1.3, 0.7), (1.0, 1.3, 1.0))
"""Each step's share of the working radius, the pixels by which an edge may miss, and the share of fits that go on."""
_FEWEST_DROPPED_TO = 40
_NEVER_DROPPED = 5.0  # merit of the best at a place: among many copies, it may be far down the list
_COARSE_STEPS, _FINE_STEPS = ((0.5, 1.5), (0.5, 1.3)), ((0.5, 1.0), (1.0, 1.0), (1.0, 0.7), (1.0, 0.6))
_SWEPT_STEPS = ((2, 2.0), (2, 1.5), (4, 1.5))  # the largest radius, over the coarsest; and pixels that an edge may miss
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
        scene.pyramid.packed, scene.gallery.edges, proposals.template, proposals.pose, reach, _working_radii(proposals)
    )
    merits *= np.minimum(proposals.anchor[:, 2], 1) ** _ANCHOR_POWER
    proposals = replace(proposals, merit=merits)[merits > 0].distinct(_SAME_PROPOSAL)
    return proposals[best_of_each(proposals.places(), -proposals.merit, each)]


def roughly(scene: Scene, fits: Candidates) -> Candidates:
    """Fit each pose outward from its anchor, where it is known best."""
    for step, (share, slack, kept) in enumerate(_ROUGH_STEPS):
        reach = fits.anchor * [1, 1, 2 * _GROWTH**step]
        reach[:, 2] += 2 * (step == len(_ROUGH_STEPS) - 1)
        fits = _step(scene, fits, reach, share * _working_radii(fits), _ROUGH_POINTS, slack)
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


def coarse_to_fine(scene: Scene, fits: Candidates, least: float) -> Candidates:
    """From poses that are right within a pixel at their coarsest. Those with ``least`` agreement, `finely` fitted."""
    for times, slack in _SWEPT_STEPS:
        radii = np.minimum(times * scene.gallery.coarsest[fits.template], FINEST)
        fits = _step(scene, fits, edge_search.everywhere(len(fits)), radii, _ROUGH_POINTS, slack)
    return finely(scene, fits[fits.agreement > least].distinct(_SAME_FIT))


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


def _working_radii(proposals: Candidates) -> Array:
    return np.clip(_ANCHOR_PIXELS / proposals.anchor[:, 2], _COARSEST, FINEST)


@cache
def _basis(group: MatrixGroup) -> Array:
    """From the group's parameters and the edge dilation to the unknowns of `edge_search.normal_equations`."""
    return block_diag(generators(group), 1)


def _step(scene: Scene, fits: Candidates, reach: Array, radii: Array, points: int, slack: float) -> Candidates:
    if not len(fits):
        return fits
    edges, group = scene.gallery.edges, scene.gallery.allowed.rigid_group
    readings, starts, scales, derivatives = edge_search.read(
        scene.pyramid.packed, edges, fits.template, fits.pose, reach, radii, fits.appearance, points, slack
    )
    appearance = np.zeros_like(fits.appearance)
    equations, merits, agreement = edge_search.normal_equations(
        edges.points, readings, starts, derivatives, slack, appearance
    )
    pixel = 2.0 ** scales[:, 0]
    merits *= np.diff(edges.spans[fits.template, scales[:, 1]])[:, 0] ** edge_search.INFORMATION_POWER
    dilation = fits.appearance["edge_dilation"] / pixel
    curvature, pull = _priors(fits.pose, dilation)
    curvature, pull, basis = curvature + equations[:, :9, :9], pull + equations[:, :9, 9], _basis(group)
    steps = np.linalg.solve(basis @ curvature @ basis.T, (pull @ basis.T)[..., None])[..., 0]
    poses = fits.pose @ group.matrix(steps[:, :-1].clip(-_LONGEST_STEP, _LONGEST_STEP))
    appearance["edge_dilation"] = (dilation + steps[:, -1]).clip(-_MOST_DILATION, _MOST_DILATION) * pixel
    moved = np.abs(steps[:, :-1]).max(1, initial=0) * fits.radius() / pixel
    return replace(
        fits,
        pose=poses / poses[:, 2:, 2:],
        appearance=appearance,
        merit=merits,
        agreement=agreement,
        converged=moved < _AT_REST,
    )


def _priors(poses: Array, dilation: Array) -> tuple[Array, Array]:
    """Normal equations that keep a step short, and lean towards no perspective, no stretch and no dilation."""
    linear = local_linear(poses, np.zeros(2))
    shape = linear.swapaxes(1, 2) @ linear
    shape /= (shape[:, :1, :1] + shape[:, 1:, 1:]) + 1e-12
    rows, wishes = np.zeros((5, 9)), np.zeros((len(poses), 5))
    rows[0, 6], rows[1, 7], rows[4, 8] = 1, 1, 1
    rows[2, [0, 4]], rows[3, [1, 3]] = (1, -1), (1, 1)
    wishes[:, :2], wishes[:, 4] = -poses[:, 2, :2], -dilation
    wishes[:, 2], wishes[:, 3] = shape[:, 1, 1] - shape[:, 0, 0], -2 * shape[:, 0, 1]
    spreads = np.array([_PERSPECTIVE_SPREAD] * 2 + [_STRETCH_SPREAD] * 2 + [_DILATION_SPREAD])
    strengths = np.tile((_EDGE_NOISE / spreads) ** 2, (len(poses), 1))
    # Most views are nearly frontal, but some are very steep: the prior has a long tail, and yields to the edges.
    strengths[:, :2] /= 1 + (wishes[:, :2] ** 2).sum(1, keepdims=True) / _PERSPECTIVE_SPREAD**2
    weighted = rows * strengths[..., None]
    damping = np.diag([(_EDGE_NOISE / _STEP_SPREAD) ** 2] * 8 + [0])
    return rows.T @ weighted + damping, (wishes[:, None] @ weighted)[:, 0]
