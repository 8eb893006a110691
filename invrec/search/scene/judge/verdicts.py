"""From a candidate that has won its place to the `Verdict` that all searches give."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from invrec.geometry.matrices import Array, project
from invrec.search.result import MAX_UNKNOWN_SCORE, Verdict, Warp, posed_match
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidate
from invrec.search.scene.edges import X, Y
from invrec.search.scene.fit import evidence
from invrec.search.scene.fit.gradients import EXACT
from invrec.search.scene.fit.polish import is_extrapolated
from invrec.search.scene.gallery import Gallery
from invrec.search.scene.judge.chance import confidence


class Settings(NamedTuple):
    texture_power: float = 0.5  # a texture that fits makes up for half of the edges that are missed
    near_copy: float = 0.9  # a correlation, from which the pixels begin to speak for edges that were not found
    pixels_share: float = 0.06  # of the score, that goes by the correlation
    least_quality: float = 0.6  # of what a calibration is sure of, so that its order shows in the scores
    rival_nats: float = 10.0  # behind the winner, over which a rival's score falls by e


SETTINGS = Settings()


def verdicts_of(gallery: Gallery, candidates: list[Candidate], chance: float, to_image: Array) -> list[Verdict]:
    return [
        verdict_of(gallery, each, _score(each, chance), _is_doubtful(each, chance), to_image) for each in candidates
    ]


def _is_doubtful(candidate: Candidate, chance: float) -> bool:
    if candidate.measured is not None:
        return candidate.log_odds < 0 or is_extrapolated(candidate)
    return candidate.evidence < chance or candidate.unlikeness > 1 or is_extrapolated(candidate)


def _score(candidate: Candidate, chance: float) -> float:
    """The root of the share of its edges that is seen, times the confidence that this is no chance."""
    supported = candidate.supported
    quality = (
        max(supported, supported**SETTINGS.texture_power * evidence.score_of_texture(candidate.texture_score)) ** 0.5
    )
    quality = with_pixels(min(quality, 1.0), candidate)
    if region := candidate.classified:
        quality = (region.support * region.verdict.score) ** 0.5
    if candidate.measured is not None:  # a half at the threshold, and from there on towards the quality
        belief = float(expit(candidate.log_odds))
        return min(belief, 0.5) + max(2 * belief - 1, 0) * (max(quality, SETTINGS.least_quality) - 0.5)
    # Copies rank by their pixels alone: the edges of a near copy may well be the clearer.
    is_copy = candidate.correlation >= EXACT and candidate.evidence >= max(chance, evidence.SETTINGS.exact_nats)
    score = quality * (1.0 if is_copy else confidence(candidate.evidence - chance))
    return score if candidate.unlikeness <= 1 else min(score, MAX_UNKNOWN_SCORE)


def with_pixels(quality: float, candidate: Candidate) -> float:
    """Edges and textures cannot tell an exact copy from a near one, which must come after it."""
    quality = float(np.interp(candidate.correlation, (SETTINGS.near_copy, EXACT), (quality, 1.0)))
    return quality * (1 - SETTINGS.pixels_share * min(1 - candidate.correlation, 1))


def verdict_of(gallery: Gallery, candidate: Candidate, score: float, doubtful: bool, to_image: Array) -> Verdict:
    """``to_image`` goes from the pixels that were searched to those of the whole image."""
    if (region := candidate.classified) and region.verdict.match:
        match = replace(region.verdict.match, doubtful=doubtful, _measured=candidate.measured)
        return replace(region.verdict, match=match).scoring(score, score)
    if (whole_shape := candidate.matched_on_plain_background) is not None:
        if candidate.measured is None or whole_shape.match is None:
            return whole_shape.scoring(score, score if candidate.unlikeness > 1 else 1.0)
        match = replace(whole_shape.match, doubtful=doubtful, _measured=candidate.measured)
        return replace(whole_shape, match=match).scoring(score, score)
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
        visible=evidence.visible_share(edges, candidate.correlation >= EXACT),
        mismatch_after=1 - candidate.agreement,
        converged=candidate.converged,
        doubtful=doubtful,
        _outline=project(unit, edges.points[:, [X, Y]].astype(float)) if has_bent_outline else None,
        _measured=candidate.measured,
        _seen=(project(to_image, edges.places), edges.support > 0.5),
    )
    return Verdict(classes[ranking], score * np.exp(-nats / SETTINGS.rival_nats), np.exp(-nats), match)
