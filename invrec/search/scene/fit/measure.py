"""Measuring refined poses: how the edges agree, what lies within the outline, and the evidence that this comes to."""

import numpy as np

from invrec.geometry.boxes import size_of
from invrec.geometry.matrices import Array, local_linear, project, stretches
from invrec.search.scene import patches
from invrec.search.scene.candidates import Candidate, Candidates, EdgeMatches
from invrec.search.scene.edges import MOST_POINTS
from invrec.search.scene.fit import edge_search, evidence, gradients
from invrec.search.scene.scene import Scene

_RESOLUTIONS = (1.0, 0.5, 0.25)  # shares of the finest radius; a blurred object agrees better at a coarse one
_TEXTURE_RADIUS, _PLAIN_RADIUS = 15.0, 30.0  # pixels, at which the inside is looked at
_DETAIL, _FINE_DETAIL = 3, 8  # times its coarsest radius, up to which the gradients are correlated
_NEAR_COPY = 0.8  # a correlation that exact copies keep at the coarser of those
_SLACK = 0.8  # pixels by which an edge may miss


def measured(scene: Scene, fits: Candidates) -> list[Candidate]:
    """Each fit at the resolution that speaks most for it."""
    candidates = []
    correlations = _correlations(scene, fits).tolist()
    for row, (radius, options) in enumerate(zip(fits.radius().tolist(), _edge_matches(scene, fits), strict=True)):
        if not options:
            continue
        template, pose = int(fits.template[row]), fits.pose[row]
        hull = project(pose, scene.gallery.hulls[template])
        linear = local_linear(pose, np.zeros(2)) / scene.gallery.radii[template]
        freedom = evidence.freedom_of(linear, size_of(hull))
        gain = (
            evidence.gain_of_view(float(np.divide(*stretches(linear))))
            * evidence.gain_of_pose(linear, correlations[row])
            * evidence.gain_of_correlation(correlations[row], freedom)
            * _gain_of_inside(scene, template, pose, radius, correlations[row])
        )
        tallies = list(map(evidence.tally, options))
        nats = [
            evidence.evidence_of(tally, radius / edges.pixel, gain, scene.occlusion)
            for tally, edges in zip(tallies, options, strict=True)
        ]
        best = int(np.argmax(nats))
        further = evidence.gain_of_drawing(scene.pyramid.flat_share, tallies[best].supported, freedom)
        least = evidence.least_for(linear, correlations[row], tallies[best].within)
        further = max(further, least / max(nats[best], 1e-3))
        candidates.append(
            Candidate(
                template,
                pose,
                fits.appearance[row],
                bool(fits.converged[row]),
                radius,
                hull,
                options[best],
                tallies[best].agreement,
                tallies[best].supported,
                correlations[row],
                gain * further,
                nats[best] * further,
            )
        )
    return candidates


def _correlations(scene: Scene, fits: Candidates) -> Array:
    """Reducing an exact copy and its example leaves them a little different, so near copies are read finely too."""
    coarsest = scene.gallery.coarsest[fits.template]
    found = gradients.correlations(scene, fits, _DETAIL * coarsest)
    rows = np.flatnonzero((found > _NEAR_COPY) & (fits.radius() > _DETAIL * coarsest))
    found[rows] = np.maximum(found[rows], gradients.correlations(scene, fits[rows], _FINE_DETAIL * coarsest[rows]))
    return found


def _edge_matches(scene: Scene, fits: Candidates) -> list[list[EdgeMatches]]:
    """For each fit, one for each octave that it is read in."""
    edges, count = scene.gallery.edges, len(fits)
    found: list[dict[int, EdgeMatches]] = [{} for _ in range(count)]
    for share in _RESOLUTIONS:
        reach, radii = edge_search.everywhere(count), np.full(count, share * edge_search.FINEST)
        readings, starts, scales, _ = edge_search.read(
            scene.pyramid.packed, edges, fits.template, fits.pose, reach, radii, fits.appearance, MOST_POINTS, _SLACK
        )
        for by_octave, own, octave in zip(found, np.split(readings, starts[1:-1]), scales[:, 0].tolist(), strict=False):
            if octave not in by_octave and len(own):
                by_octave[octave] = evidence.matches_of(edges.points[own[:, edge_search.ROW].astype(int)], own, octave)
    return [list(by_octave.values()) for by_octave in found]


def _gain_of_inside(scene: Scene, template: int, pose: Array, radius: float, correlation: float) -> float:
    """From what lies within the outline, and for a plain part from its size."""
    is_plain = scene.gallery.is_plain[template]
    side = patches.side_for(min(radius, _PLAIN_RADIUS if is_plain else _TEXTURE_RADIUS))
    known, seen = scene.gallery.patch(template, side), patches.image_patch(scene.pyramid, pose, side)
    if is_plain:
        return evidence.gain_of_smallness(radius, scene.pixels) * evidence.gain_of_evenness(
            patches.evenness(known, seen)
        )
    weights = known.weights * seen.weights
    coarse = abs(patches.correlation(known.edges(weights), seen.edges(weights), weights))
    # At so few pixels, a small crop is mostly its background. With no outline, its own correlation says the same.
    coarse = max(coarse, correlation) if scene.gallery.is_whole[template] else coarse
    return evidence.gain_of_texture(coarse)
