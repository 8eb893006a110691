"""Turning a candidate that has won its place into the `Verdict` that all searches give."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from invrec.geometry.matrices import Array, project
from invrec.search.result import MAX_UNKNOWN_SCORE, Verdict, Warp, posed_match
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.edges import X, Y
from invrec.search.scene.fit.gradients import EXACT
from invrec.search.scene.fit.polish import is_extrapolated
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.verify import evidence


class Settings(NamedTuple):
    texture_power: float = 0.5  # A texture that fits makes up for half of the edges that are missed.
    near_copy: float = 0.9  # From this correlation on, the pixels speak for edges that were not found.
    pixels_share: float = 0.06  # Share of the score that goes by the correlation, so that the closest copy is first.
    least_quality: float = 0.6  # What a calibration is sure of has at least this, so that its order shows.
    nothing_lost: float = -1.2  # The feature worst_lost, below which a patch has lost only what resampling does.
    rival_nats: float = 10.0  # Nats behind the winner, over which a rival's score falls by a factor of e.


SETTINGS = Settings()


def verdicts_of(gallery: Gallery, candidates: list[Candidate], to_image: Array) -> list[Verdict]:
    return [verdict_of(gallery, each, _score(each), to_image) for each in candidates]


def _score(candidate: Candidate) -> float:
    """The quality of the fit, times the probability that it is the example. A rejected one stays below any match."""
    supported = candidate.supported
    by_texture = supported**SETTINGS.texture_power * evidence.score_of_texture(candidate.texture_score)
    quality = with_pixels(min(max(supported, by_texture), 1) ** 0.5, candidate)
    if region := candidate.classified:
        quality = (region.support * region.verdict.score) ** 0.5
    elif (whole_shape := candidate.matched_on_plain_background) and candidate.measured is None:
        quality = max(quality, whole_shape.score)
    belief = float(expit(candidate.log_odds))
    if candidate.measured is not None:  # It is a half at the threshold, and from there on rises towards the quality.
        return min(belief, 0.5) + max(2 * belief - 1, 0) * (max(quality, SETTINGS.least_quality) - 0.5)
    return quality * belief * (2 * MAX_UNKNOWN_SCORE if candidate.objection else 1)


def _is_uncovered(candidate: Candidate) -> bool:
    """A part that has lost a tooth still correlates almost exactly, but one patch of it does not."""
    return candidate.correlation >= EXACT and candidate.features.get("worst_lost", -np.inf) < SETTINGS.nothing_lost


def with_pixels(quality: float, candidate: Candidate) -> float:
    """Edges and textures cannot tell an exact copy from a near one, which must come after it."""
    quality = float(np.interp(candidate.correlation, (SETTINGS.near_copy, EXACT), (quality, 1.0)))
    return quality * (1 - SETTINGS.pixels_share * min(1 - candidate.correlation, 1))


def verdict_of(gallery: Gallery, candidate: Candidate, score: float, to_image: Array) -> Verdict:
    """``to_image`` goes from the pixels that were searched to those of the whole image."""
    judged: dict[str, Any] = {"_objection": candidate.objection, "_measured": candidate.measured}
    earlier = candidate.classified.verdict if candidate.classified else candidate.matched_on_plain_background
    if earlier and earlier.match and not candidate.corners_placed:
        match = replace(earlier.match, doubtful=candidate.objection is not None, **judged)
        return replace(earlier, match=match).scoring(score, score)
    templates, nats = map(np.array, zip((candidate.template, -1e-3), *candidate.rivals, strict=True))
    classes = gallery.readings.classes[templates]
    ranking = best_of_each(classes, nats)
    nats = nats[ranking] - nats[0]
    example, group, edges = int(gallery.example_of[candidate.template]), gallery.allowed.rigid_group, candidate.edges
    unit, first = gallery.units[candidate.template], int(gallery.first_of[example])
    warp = Warp(
        np.linalg.inv(to_image @ candidate.pose), group, np.zeros(group.n_parameters), unit, gallery.units[first]
    )
    if bend := candidate.bend:
        to_example = unit @ np.linalg.solve(candidate.pose, bend.frame)
        warp = Warp(
            np.linalg.inv(to_image @ bend.frame), bend.group, bend.parameters, to_example, warp.disc, inverted=True
        )
    has_bent_outline = bend is not None and not gallery.is_whole[candidate.template]
    match = posed_match(
        warp,
        project(unit, gallery.hulls[candidate.template]),
        project(unit, gallery.inner_points[candidate.template].astype(float)) if bend else None,
        score=score,
        example=int(gallery.numbers[example]),
        symmetry=gallery.symmetry(first),
        visible=evidence.visible_share(edges, _is_uncovered(candidate)),
        mismatch_after=1 - candidate.agreement,
        converged=candidate.converged,
        doubtful=candidate.objection is not None or is_extrapolated(candidate),
        _outline=project(unit, edges.points[:, [X, Y]].astype(float)) if has_bent_outline else None,
        _seen=(project(to_image, edges.places), edges.support > 0.5),
        **judged,
    )
    return Verdict(classes[ranking], score * np.exp(-nats / SETTINGS.rival_nats), np.exp(-nats), match)
