"""Deciding by a user's calibration, which weighs more of a candidate than the default rules do."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from invrec.geometry.boxes import shared_areas
from invrec.geometry.matrices import local_linear, stretches
from invrec.geometry.polygons import box_of
from invrec.search.calibration import MEASUREMENTS, Measured
from invrec.search.scene.candidates import Candidate, EdgeMatches
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, OUTER
from invrec.search.scene.fit import evidence, gradients, refine
from invrec.search.scene.fit.straightening import straight
from invrec.search.scene.judge import identity
from invrec.search.scene.judge.claims import explained
from invrec.search.scene.judge.colours import best_by_colour, colours_at
from invrec.search.scene.judge.overlap import LEAST_OWN, is_same_place
from invrec.search.scene.scene import Scene


class Settings(NamedTuple):
    default_slope: float = 3.0  # log odds for a factor of e in the evidence
    # The least and the most log odds of the default rules, so that a calibration can overrule them:
    default_ends: tuple[float, float] = (0.3, 4.0)
    most_evidence: float = 3.0  # logarithm of the evidence over chance's, beyond which it says no more
    most_unlike: float = 3.0  # likewise, for the unlikeness
    most_exact: float = 4.0  # likewise, for the exactness
    displaced: float = 2.0  # log odds against a class that the default rules have put second
    afar: float = 1.3  # times the coarsest radius, at which threads and hatching have merged
    most_lead: float = 1.5  # units of a lead; a rival that is further behind is no rival
    directions: int = 18  # bins; the normals of one straight edge scatter by about ten degrees


SETTINGS = Settings()

LOW_THRESHOLD = 0.15
"""Of chance's evidence: whatever has this much is put to the calibration."""

_LEADS = {"evidence_lead": "evidence", "texture_lead": "texture", "colour_lead": "colour_layout"}


def decided(
    scene: Scene, found: list[Candidate], rejected: list[Candidate], everything: list[Candidate], chance: float
) -> tuple[list[Candidate], list[Candidate]]:
    """What the calibration accepts and what it does not, the likeliest first.

    The default rules have ``found`` and ``rejected`` the winners of the places. Among ``everything`` are the other
    classes that those have displaced.
    """
    calibration, winners = scene.conditions.calibration, [*found, *rejected]
    assert calibration is not None
    in_colour = rejected if scene.image.ndim == 3 else []
    by_colour = [rival for each in in_colour if (rival := best_by_colour(scene, _leader(each, everything)))]
    candidates = winners + _displaced(scene, winners, everything + by_colour, chance)
    measured = _measured(scene, candidates, chance, len(found), len(winners))
    accepted = dict.fromkeys(calibration.accepted(measured))
    for number, each in enumerate(measured):
        odds = calibration.log_odds(each)
        odds = odds if number in accepted else min(odds, -SETTINGS.default_ends[0] * (odds >= 0))
        candidates[number] = replace(candidates[number], measured=each, log_odds=odds)
    others = (each for number, each in enumerate(candidates) if number not in accepted)
    return [candidates[number] for number in accepted], sorted(others, key=lambda each: -each.log_odds)


def _leader(winner: Candidate, everything: list[Candidate]) -> Candidate:
    """The fit with most evidence at its place. The winner's pose may have been pulled askew by a wrong texture."""
    here = (each for each in everything if is_same_place(each, winner))
    return max(here, key=lambda each: each.evidence, default=winner)


def _displaced(scene: Scene, winners: list[Candidate], everything: list[Candidate], chance: float) -> list[Candidate]:
    """The best of each class at each place where it is not the winner."""
    classes, kept = scene.gallery.readings.classes, defaultdict(list)
    for each in winners:
        kept[classes[each.template]].append(each)
    displaced = []
    for each in sorted(everything, key=lambda each: -each.evidence):
        same_class = kept[classes[each.template]]
        if each.evidence >= LOW_THRESHOLD * chance and not any(is_same_place(each, other) for other in same_class):
            same_class.append(each)
            displaced.append(each)
    return displaced


def _measured(scene: Scene, candidates: list[Candidate], chance: float, found: int, winners: int) -> list[Measured]:
    """The first so many are ``found``, and the first so many are ``winners``."""
    own = [_measurements(scene, each, chance, row < found, row >= winners) for row, each in enumerate(candidates)]
    examples, measured = scene.gallery.numbers[scene.gallery.example_of], []
    for row, (values, conflicts) in enumerate(zip(own, _conflicts(scene, candidates, winners), strict=True)):
        for lead, name in _LEADS.items():
            ahead = min((values[name] - own[other][name] for other in conflicts), default=0)
            most = SETTINGS.most_lead * MEASUREMENTS[lead][1]
            values[lead] = min(max(ahead, -most), most)
        in_order = np.array([values[name] for name in MEASUREMENTS], float)
        measured.append(Measured(in_order, int(examples[candidates[row].template]), row, conflicts))
    return measured


def _conflicts(scene: Scene, candidates: list[Candidate], winners: int) -> list[frozenset[int]]:
    """The first so many are ``winners``, which have settled their claims on each other."""
    boxes, found = np.array([box_of(each.hull) for each in candidates]).reshape(-1, 4), [set[int]() for _ in candidates]
    for number in range(winners, len(candidates)):
        for other in np.flatnonzero(shared_areas(boxes[[number]], boxes[:number])[0]).tolist():
            first, second = candidates[number], candidates[other]
            if (
                is_same_place(first, second)
                or _needs_edges_of(scene, first, second)
                or _needs_edges_of(scene, second, first)
            ):
                found[number].add(other)
                found[other].add(number)
    return list(map(frozenset, found))


def _needs_edges_of(scene: Scene, candidate: Candidate, owner: Candidate) -> bool:
    alone = evidence.without(candidate, candidate.edges.outside, scene.occlusion)
    return evidence.without(candidate, explained(candidate, owner), scene.occlusion) < LEAST_OWN * alone


def _measurements(
    scene: Scene, candidate: Candidate, chance: float, is_found: bool, is_displaced: bool
) -> dict[str, float]:
    cost = candidate.bend.cost if candidate.bend else 0.0
    scene, candidate = straight(scene, candidate)
    gallery, template, edges = scene.gallery, candidate.template, candidate.edges
    surplus, patches = np.log(max(candidate.evidence / chance, 0.01)), identity.patches_of(scene, candidate)
    unlikeness = 0 if candidate.classified else candidate.unlikeness or identity.unlikeness(scene, candidate)
    unlikeness = min(unlikeness, SETTINGS.most_unlike)
    default = SETTINGS.default_slope * min(surplus, -np.log(max(unlikeness, 1e-3)))
    default -= SETTINGS.displaced * is_displaced
    longer, shorter = stretches(local_linear(candidate.pose, np.zeros(2)) / gallery.radii[template])
    outer, seen = edges.points[:, OUTER] > 0, refine.with_appearance(scene, candidate.as_fit()).appearance[0]
    is_plain, has_outline = gallery.is_plain[template], not gallery.is_whole[template]
    coarse = gradients.correlations(scene, candidate.as_fit(), SETTINGS.afar, candidate.is_inner)[:, 0]
    return {
        "default": np.clip(default, *SETTINGS.default_ends) if is_found else -np.clip(-default, *SETTINGS.default_ends),
        "evidence": min(surplus, SETTINGS.most_evidence),
        "displaced": is_displaced,
        "own_share": min(candidate.own_share, 1),
        "agreement": candidate.agreement,
        "outline_agreement": edges.own[outer].mean() if has_outline and outer.any() else candidate.agreement,
        "inner_agreement": candidate.agreement if is_plain or outer.all() else edges.own[~outer].mean(),
        "supported": candidate.supported,
        "in_image": 1 - edges.outside.mean() if len(outer) else 0,
        "directions": _directions(edges),
        "correlation": candidate.correlation,
        "exactness": -np.log(max(1 - candidate.correlation, np.exp(-SETTINGS.most_exact))),
        "tones": candidate.tones,
        "coarse_correlation": coarse[0],
        "coarse_tones": coarse[1],
        "texture": candidate.correlation if is_plain else candidate.inside,
        "evenness": candidate.inside if is_plain else 1,
        "lost_patches": patches.lost,
        "moved_patches": patches.moved,
        "distinctness": np.clip(candidate.distinctness, 0, 1),
        "unlikeness": unlikeness,
        "outline_contrast": np.linalg.norm(seen["outline_contrast"]) if has_outline else abs(seen["polarity"]),
        "polarity": -gallery.polarities[template] * seen["outline_contrast"][0] if is_plain else seen["polarity"],
        "class_fit": candidate.classified.verdict.score if candidate.classified else 1,
        "region_support": candidate.classified.support if candidate.classified else 1,
        "bend": np.sqrt(cost),
        "scale": abs(np.log(longer * shorter)) / 2,
        "stretch": np.log(longer / shorter),
    } | colours_at(scene, template, candidate.pose)._asdict()


def _directions(edges: EdgeMatches) -> float:
    """How widely the edges that agree are spread over the directions, from about 0.1 for a stripe to 1 for a circle."""
    angles = np.arctan2(edges.points[:, NORMAL_Y], edges.points[:, NORMAL_X])
    bins = np.floor(angles / np.pi * SETTINGS.directions).astype(int) % SETTINGS.directions
    counts = np.bincount(bins, edges.own * edges.support * ~edges.outside, SETTINGS.directions) + 1e-6
    shares = (counts + np.roll(counts, 1)) / (2 * counts.sum())  # a line may straddle two bins
    return float(np.exp(entr(shares).sum())) / SETTINGS.directions
