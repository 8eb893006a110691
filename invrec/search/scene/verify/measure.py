"""Measuring refined poses: how the edges agree, what lies within the outline, and the evidence that this comes to."""

from typing import NamedTuple

import numpy as np

from invrec.geometry.matrices import Array, linear_at_origin, project, stretches
from invrec.search.scene.candidates import Candidate, Candidates, EdgeMatches
from invrec.search.scene.edges import MOST_POINTS
from invrec.search.scene.fit import edge_search, gradients
from invrec.search.scene.fit.ecc import DETAIL
from invrec.search.scene.fit.gradients import FIRST_LOOK
from invrec.search.scene.fit.support import Tally, own_agreements, supports
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify import evidence, inside


class Settings(NamedTuple):
    near_copy: float = 0.8  # Exact copies keep this correlation at the first, coarse look.
    even_background: float = 0.7  # An intensity correlation below this may have been spoiled by the background.
    slack: float = 0.8  # An edge may miss by this many pixels.


SETTINGS = Settings()

# Edges are read at these shares of the finest radius, since a blurred object agrees better at a coarse one.
_RESOLUTIONS = np.array([1.0, 0.5, 0.25])


def measured(scene: Scene, fits: Candidates) -> list[Candidate]:
    """Measure each fit at the resolution that gives it the most evidence."""
    gallery = scene.gallery
    fits = fits[gallery.has_edges[fits.template]]
    if not len(fits):
        return []
    radii, linear = fits.radius(), linear_at_origin(fits.pose) / gallery.radii[fits.template, None, None]
    ((correlations, intensity_correlation), is_inner), within = _correlations(scene, fits), inside.likeness(scene, fits)
    gains = (
        evidence.gain_of_view(np.divide(*stretches(linear)))
        * evidence.gain_of_correlation(correlations)
        * _gain_of_inside(scene, fits, within, correlations)
    )
    matches, tally, nats = _best_edge_matches(scene, fits, gains)
    least = evidence.least_for(linear, correlations, tally.within)
    further = np.maximum(least / np.maximum(nats, 1e-3), 1)
    columns = (
        radii,
        tally.agreement,
        tally.supported,
        correlations,
        intensity_correlation,
        within,
        gains * further,
        np.maximum(nats, least),
        is_inner,
    )
    return [
        Candidate(
            template,
            pose,
            appearance,
            converged,
            project(pose, gallery.hulls[template]),
            edges,
            *numbers,
        )
        for template, pose, appearance, converged, edges, numbers in zip(
            fits.template.tolist(),
            fits.pose,
            fits.appearance,
            fits.converged.tolist(),
            matches,
            zip(*(column.tolist() for column in columns), strict=True),
            strict=True,
        )
    ]


def _correlations(scene: Scene, fits: Candidates) -> tuple[Array, Array]:
    """Return `gradients.correlations`, and which of them leave out the outline."""
    gallery, found = scene.gallery, _in_detail(scene, fits, False)
    rows = np.flatnonzero(
        (found[1] < SETTINGS.even_background) & ~(gallery.is_outline_only | gallery.is_whole)[fits.template]
    )
    inner, is_inner = _in_detail(scene, fits[rows], True), np.zeros(len(fits), bool)
    is_inner[rows] = (inner[0] > found[0, rows]) & (inner[1] > SETTINGS.even_background)
    found[:, is_inner] = inner[:, is_inner[rows]]
    return found, is_inner


def _in_detail(scene: Scene, fits: Candidates, is_inner: bool) -> Array:
    """Reducing an exact copy and its example leaves them a little different, so near copies are read finely too."""
    found = gradients.correlations(scene, fits, FIRST_LOOK, is_inner)
    rows = np.flatnonzero(
        (found[0] > SETTINGS.near_copy) & (fits.radius() > FIRST_LOOK * scene.gallery.coarsest[fits.template])
    )
    found[:, rows] = np.maximum(found[:, rows], gradients.correlations(scene, fits[rows], DETAIL, is_inner))
    return found


def _best_edge_matches(scene: Scene, fits: Candidates, gains: Array) -> tuple[list[EdgeMatches], Tally, Array]:
    """Return each fit's edge matches in the octave that gives the most evidence, their tally, and that evidence."""
    edges, packed = scene.gallery.edges, scene.pyramid.packed
    rows, wanted = np.arange(len(fits)).repeat(len(_RESOLUTIONS)), np.tile(_RESOLUTIONS * edge_search.FINEST, len(fits))
    octaves = edge_search.scales_for(packed, edges, fits.template[rows], fits.pose[rows], wanted)[:, 0]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[1:] != rows[:-1]) | (octaves[1:] != octaves[:-1])
    rows, wanted, pixels = rows[is_new], wanted[is_new], 2.0 ** octaves[is_new]
    each = fits[rows]
    readings = edge_search.read(
        packed, edges, each.template, each.pose, wanted, each.appearance, MOST_POINTS, SETTINGS.slack
    )
    spans, starts = edges.spans[each.template, readings.scales[:, 1]], readings.starts
    own, outside = own_agreements(readings), readings.saliences < 0
    support, tallies = supports(edges.points, spans[:, 0].copy(), readings, own, outside)
    places = readings.places * pixels.astype(np.float32).repeat(np.diff(starts))[:, None]
    nats = evidence.evidence_of(Tally(*tallies.T), each.radius() / pixels, gains[rows], scene.occlusion)
    order = np.lexsort((-nats, rows))
    best = order[rows.searchsorted(np.arange(len(fits)))]
    parts = map(slice, starts[best].tolist(), starts[best + 1].tolist())
    matches = [
        EdgeMatches(edges.points[first:last], places[part], own[part], support[part], outside[part], pixel)
        for (first, last), part, pixel in zip(spans[best].tolist(), parts, pixels[best].tolist(), strict=True)
    ]
    return matches, Tally(*tallies[best].T), nats[best]


def _gain_of_inside(scene: Scene, fits: Candidates, within: Array, correlations: Array) -> Array:
    """Return the factor on the evidence from what lies within the outline."""
    # At so few pixels, a small crop is mostly its background. With no outline, its own correlation says the same.
    texture = np.where(scene.gallery.is_whole[fits.template], np.maximum(within, correlations), within)
    return np.where(
        scene.gallery.is_outline_only[fits.template],
        evidence.gain_of_evenness(within),
        evidence.gain_of_texture(texture),
    )
