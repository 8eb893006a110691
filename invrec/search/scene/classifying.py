"""Objects that no example fits exactly: salient regions go to the learned classifier, which picks example and pose.

The example's edges then give some evidence, as for any candidate. The region's own outline and its fit to the class
raise that. The classifier's confidence plays no part, since it is sure of any blob.
"""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from invrec.errors import BadInput
from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, project
from invrec.search.base import Request
from invrec.search.learned.views import LearnedSearch
from invrec.search.result import Verdict
from invrec.search.scene.candidates import Candidate, Candidates, Classified
from invrec.search.scene.fit import refine
from invrec.search.scene.propose.base import Area
from invrec.search.scene.propose.salient import cut_out, salient_outlines
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify.measure import measured


class Settings(NamedTuple):
    """The gains were fitted by logistic regression on silhouettes, leaves and digits laid on photographs."""

    outlines: int = 40  # This many outlines are cut out. They hold nine in ten of the objects.
    classified: int = 8  # This many of them are classified, which costs ten times as much.
    usual_pixels: int = 700_000  # An image with more pixels gets more of both, in proportion.
    least_gain: float = 0.4  # No fit to a class could save a region with a lower gain.
    usual_length: float = 240.0  # An outline of this many pixels has a gain of 1.
    longest: float = 700.0  # The gain stops growing at this length, since a longer outline is as often a patch of sky.
    length_power: float = 1.15  # The gain grows as this power of the length.
    usual_support: float = 0.9  # An outline that runs along edges for this share of its length has a gain of 1.
    support_gain: float = 1.6  # The logarithm of the gain grows at this rate with that share.
    # A region this far from the nearest example, in the usual gaps within a class, has a gain of 1.
    usual_strangeness: float = 2.0
    least_strangeness: float = 0.5  # A smaller distance than this is luck, and gains no more.
    usual_unevenness: float = 0.15  # An inside that varies by this share of the outline's contrast has a gain of 1.
    least_unevenness: float = 0.05  # This share is added to that variation, since noise has as much.
    oddness_power: float = -0.4  # The gain falls as this power of the distance and of the variation.
    usual_quality: float = 0.6  # This score of the learned search has a gain of 1.
    quality_gain: float = 2.3  # The logarithm of the gain grows at this rate with that score.
    # The gain falls as this power of the tilt's cosine, since any sliver fits some class when it is stretched.
    tilt_power: float = 0.85
    # The example's edges count as this many nats at least, however unlike it this member of its class is.
    least_nats: float = 1.0


SETTINGS = Settings()


class _Region(NamedTuple):
    cutout: Cutout
    hull: Array
    support: float
    gain: float


def classified(
    scene: Scene, area: Area, learned: LearnedSearch, request: Request, to_image: Array
) -> tuple[Scene, list[Candidate]]:
    """The scene with their examples in its gallery, and the candidates. ``to_image`` is from its pixels."""
    regions = _likeliest(scene, area, learned, request)
    cutouts = [
        replace(each.cutout.with_colour(), to_image=to_image @ each.cutout.to_image, image=None) for each in regions
    ]
    named = [pair for pair in zip(regions, learned.decide_all(cutouts, True), strict=True) if len(pair[1].classes)]
    examples = np.array([verdict.match.example for _, verdict in named if verdict.match], int)
    scene = replace(scene, gallery=scene.gallery.with_examples(examples))
    return scene, [each for region, verdict in named for each in _candidate(scene, region, verdict, to_image)]


def _likeliest(scene: Scene, area: Area, learned: LearnedSearch, request: Request) -> list[_Region]:
    s, regions = SETTINGS, []
    room = max(scene.pixels / s.usual_pixels, 1)
    for outline in salient_outlines(area, int(room * s.outlines)):
        hull = cv2.convexHull(outline.points.astype(np.float32))[:, 0].astype(float)
        if not request.reaches(hull.mean(0)[None], np.ptp(hull, axis=0).max(keepdims=True))[0]:
            continue
        length = min(cv2.arcLength(outline.points.astype(np.float32), True), s.longest)
        gain = (length / s.usual_length) ** s.length_power * np.exp(
            s.support_gain * (outline.support - s.usual_support)
        )
        for foreground, unevenness in cut_out(outline, scene.pyramid, learned.has_holes):
            try:
                cutout = Cutout.from_foreground(foreground, scene.image, split=learned.judge.sees_texture)
            except BadInput:
                continue
            oddness = (unevenness + s.least_unevenness) / s.usual_unevenness
            oddness *= max(learned.strangeness(cutout), s.least_strangeness) / s.usual_strangeness
            regions.append(_Region(cutout, hull, outline.support, gain * oddness**s.oddness_power))
    regions.sort(key=lambda each: -each.gain)
    return [each for each in regions[: int(room * s.classified)] if each.gain > s.least_gain]


def _candidate(scene: Scene, region: _Region, verdict: Verdict, to_image: Array) -> list[Candidate]:
    """Return the region's candidate in a list, which is empty where the example has no edges."""
    s, match = SETTINGS, verdict.match
    assert match is not None and match.example is not None and match.tilt is not None
    template = scene.gallery.templates_of(match.example)[0]
    start = Candidates.of([template], np.linalg.solve(to_image, scene.gallery.pose_of(match, template)))
    fits = measured(scene, start + refine.finely(scene, refine.roughly(scene, start)))
    if not fits:
        return []
    best = max(fits, key=lambda each: each.evidence)
    gain = region.gain * np.exp(s.quality_gain * (verdict.score - s.usual_quality))
    evidence = (best.evidence + s.least_nats) * gain * np.cos(np.radians(match.tilt)) ** s.tilt_power
    # Its box is the region's, which that of the example may miss by much.
    match = replace(match, _hull=match._known_warp().backward(project(to_image, region.hull)))
    own = Classified(replace(verdict, match=match), region.support)
    gain = best.gain * evidence / (best.evidence + 1e-9)
    return [replace(best, hull=region.hull, evidence=float(evidence), gain=gain, classified=own)]
