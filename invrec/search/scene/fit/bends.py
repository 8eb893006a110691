"""Bending rigid fits by the quadratic and cubic terms of Eq. 56b, outward from the part that fits.

Each step is a Gauss-Newton step on Eq. 56c. The last step's covariance tells how well each edge point's place is known,
and only those that are known to within a few pixels may pull. So the fit grows, and does not leap to other edges.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.groups import Flexible, monomials
from invrec.geometry.matrices import Array, project
from invrec.search.result import Match
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.edges import IF_SEEN, NORMAL_X, NORMAL_Y, RELIABILITY, SIZES, Edges, X, Y
from invrec.search.scene.fit import edge_search, support
from invrec.search.scene.fit.edge_search import FINEST, Readings
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    # Each step reads the object at this share of the finest radius.
    steps: tuple[float, ...] = (0.25,) * 5 + (0.5,) * 7 + (1.0,) * 3
    sifted_after: int = 6  # Only the better fits go on after this many steps.
    sifted_share: float = 0.3  # This share of the fits goes on.
    fewest_sifted_to: int = 12  # A scene with fewer fits than this keeps them all.
    points: int = 256  # Each fit reads this many points, which are enough for 20 parameters.
    slack: float = 2.0  # An edge may miss by this many pixels.
    # An edge's place has this variance in squared pixels. It exceeds one point's, since neighbours err together.
    edge_variance: float = 2.0
    well_known: float = 4.0  # A point whose place is uncertain by this many pixels has a quarter of its weight.
    slant_spread: float = 0.4  # An edge's direction may miss by this many radians while the bend is still rough.
    # This is the prior standard deviation of a coefficient whose penalty is 1. A label on a can has about as much.
    bend_spread: float = 0.25
    affine_spread: float = 0.2  # This is that of the affine terms, which only correct the rigid pose.
    least_area: float = 0.15  # A bend that shrinks any area below this ratio is about to fold.


SETTINGS = Settings()


class Bent(NamedTuple):
    fits: Candidates
    parameters: Array
    """These are parameters of `Flexible`. They act on the unit coordinates, before the pose."""
    cost: Array
    """The penalty of Eq. 56c, in nats."""


def bent(scene: Scene, fits: Candidates, start: Array | None = None) -> Bent:
    """Bend the fits, and return them best first. ``start`` gives parameters that are nearly right already."""
    group = scene.gallery.allowed.group
    assert isinstance(group, Flexible)
    penalty = group.penalty() / SETTINGS.bend_spread**2
    prior = np.diag(np.where(np.arange(len(penalty)) < 6, SETTINGS.affine_spread**-2, penalty + 1e-3))
    parameters, covariances = np.zeros((len(fits), len(penalty))) if start is None else start.copy(), None
    for step, share in enumerate(SETTINGS.steps if start is None else SETTINGS.steps[SETTINGS.sifted_after + 2 :]):
        if not len(fits):
            break
        points, counts, readings, slopes, areas = _read(scene, group, fits, parameters, share * FINEST)
        offsets, slants, saliences = (each.reshape(counts.shape) for each in readings[1:4])
        own = support.own_agreements(readings)
        if covariances is None:
            firsts = np.arange(len(fits)) * SETTINGS.points
            trust = support.supports(points, firsts, readings, own, readings.saliences < 0)[0].reshape(counts.shape)
        else:
            trust = (1 + ((slopes @ covariances) * slopes).sum(2) / SETTINGS.well_known**2) ** -2
        misfits = (1 + (slants / SETTINGS.slant_spread) ** 2) * (1 + (offsets / SETTINGS.slack) ** 2)
        weighted = (
            slopes * (counts * trust * saliences.clip(0, 1) / misfits**2 / SETTINGS.edge_variance)[..., None]
        ).swapaxes(1, 2)
        covariances = np.linalg.inv(weighted @ slopes + prior)
        parameters += (covariances @ (weighted @ offsets[..., None] - (parameters @ prior)[..., None]))[..., 0]
        fits = _with_quick_scores(fits, points.reshape(*counts.shape, -1), own.reshape(counts.shape), counts, areas)
        if step == SETTINGS.sifted_after:
            rows = np.argsort(-fits.quick_score, kind="stable")[
                : max(int(SETTINGS.sifted_share * len(fits)), SETTINGS.fewest_sifted_to)
            ]
            fits, parameters, covariances = fits[rows], parameters[rows], covariances[rows]
    rows = np.argsort(-fits.quick_score, kind="stable")[: np.count_nonzero(fits.quick_score > 0)]
    return Bent(fits[rows], parameters[rows], parameters[rows] ** 2 @ penalty / 2)


def parameters_of(gallery: Gallery, match: Match, template: int) -> Array:
    """A match's bend, as `bent` takes it with the pose `Gallery.pose_of`."""
    group, points = gallery.allowed.group, gallery.inner_points[template].astype(float)
    assert isinstance(group, Flexible)
    seen = match.map(project(gallery.units[template], points))
    moves = project(np.linalg.inv(gallery.pose_of(match, template)), seen) - points
    return np.linalg.lstsq(monomials(points.T[None], group.degree)[0].T, moves, rcond=1e-3)[0].ravel()


def _read(
    scene: Scene, group: Flexible, fits: Candidates, parameters: Array, radius: float
) -> tuple[Array, Array, Readings, Array, Array]:
    """The bent points, how many each stands for, their readings, the offsets' derivatives, and the area ratios."""
    edges, packed, wanted, count = scene.gallery.edges, scene.pyramid.packed, np.full(len(fits), radius), len(fits)
    octaves, sizes = edge_search.scales_for(packed, edges, fits.template, fits.pose, wanted).T
    first, last = edges.spans[fits.template, sizes].T[..., None]
    points = edges.points[
        np.minimum(first + np.arange(SETTINGS.points) % np.maximum(last - first, 1), len(edges.points) - 1)
    ]
    counts = (np.arange(SETTINGS.points) < last - first) * np.maximum((last - first) / SETTINGS.points, 1)
    places = points[..., [X, Y]].swapaxes(1, 2).astype(float)
    (a, b), (c, d) = np.moveaxis(group.derivative(parameters, places), (2, 3), (0, 1))
    normals = np.stack(
        [d * points[..., NORMAL_X] - c * points[..., NORMAL_Y], a * points[..., NORMAL_Y] - b * points[..., NORMAL_X]],
        2,
    )
    normals /= np.linalg.norm(normals, axis=2, keepdims=True) + 1e-12
    points[..., [X, Y]], points[..., [NORMAL_X, NORMAL_Y]] = group.apply(parameters, places).swapaxes(1, 2), normals
    # Each fit is read as a template of its own, which has these points at every size.
    spans = np.broadcast_to((np.arange(count)[:, None, None] + np.arange(2)) * SETTINGS.points, (count, SIZES, 2))
    own = Edges(
        np.ascontiguousarray(points).reshape(count * SETTINGS.points, -1),
        np.ascontiguousarray(spans),
        edges.radii[fits.template],
    )
    readings = edge_search.read(
        packed, own, np.arange(count), fits.pose, wanted, fits.appearance, SETTINGS.points, SETTINGS.slack
    )
    across = (
        np.linalg.norm(normals @ np.linalg.inv(fits.pose[:, :2, :2]), axis=2, keepdims=True)
        * 2.0 ** octaves[:, None, None]
    )
    slopes = monomials(places, group.degree).swapaxes(1, 2)[..., None] * (normals / (across + 1e-12))[:, :, None]
    return own.points, counts, readings, slopes.reshape(count, SETTINGS.points, -1), a * d - b * c


def _with_quick_scores(fits: Candidates, points: Array, own: Array, counts: Array, areas: Array) -> Candidates:
    weights = counts * points[..., RELIABILITY]
    agreement = (own * weights).sum(1) / (weights.sum(1) + 1e-6)
    quick_score = (own * counts * points[..., IF_SEEN]).sum(1) * agreement * (areas.min(1) > SETTINGS.least_area)
    return replace(fits, quick_score=quick_score, agreement=agreement)
