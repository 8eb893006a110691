"""Deciding by a user's calibration, which weighs more of a candidate than the default rules do."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from invrec.geometry.boxes import shared_areas
from invrec.geometry.polygons import box_of
from invrec.search.calibration import MEASUREMENTS, Measured
from invrec.search.scene import look_alikes
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.decide.claims import explained, is_same_place
from invrec.search.scene.decide.selection import LEAST_OWN, Selector
from invrec.search.scene.decide.weights import OBJECTIONS, judgement_of
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify import evidence
from invrec.search.scene.verify.colours import colours_in
from invrec.search.scene.verify.details import details_of
from invrec.search.scene.verify.features import Verifier
from invrec.search.scene.verify.measure import measured


class Settings(NamedTuple):
    # The least and the most log odds of the default weights, so that a calibration can overrule them:
    default_ends: tuple[float, float] = (0.3, 4.0)
    unlikeness_nats: float = 3.0  # Log odds against a candidate's identity, for a factor of e in its unlikeness.
    most_unlike: float = 3.0  # A greater unlikeness says no more.
    displaced: float = 2.0  # Log odds against a class that has lost its place to another.
    most_lead: float = 1.5  # Units of a lead. A rival that is further behind is no rival.
    compared: int = 48  # So many look-alikes at one place are compared by their colours.


SETTINGS = Settings()

LOW_THRESHOLD = 0.15
"""A candidate with this share of chance's evidence is put to the calibration."""

_CALIBRATED = "it is unlike the matches in the scenes that the model was calibrated on"
_OF_IDENTITY = [test for test in OBJECTIONS if test not in ("chance", "clutter")]
_LEADS = {"evidence_lead": "evidence", "texture_lead": "texture", "colour_lead": "colour_layout"}


def decided(
    selector: Selector, found: list[Candidate], rejected: list[Candidate], everything: list[Candidate], chance: float
) -> tuple[list[Candidate], list[Candidate]]:
    """What the calibration accepts and what it does not, the likeliest first.

    The default rules have ``found`` and ``rejected`` the winners of the places. Among ``everything`` are the other
    classes that those have displaced.
    """
    scene = selector.scene
    calibration, winners = scene.conditions.calibration, [*found, *rejected]
    assert calibration is not None
    in_colour = rejected if scene.image.ndim == 3 else []
    by_colour = [
        rival for each in in_colour if (rival := _best_by_colour(selector.verifier, _leader(each, everything)))
    ]
    candidates = winners + _displaced(scene, winners, everything + by_colour, chance)
    candidates = [each if each.features else selector.judged(each, chance) for each in candidates]
    records = _measured(selector.verifier, candidates, len(found), len(winners))
    accepted = dict.fromkeys(calibration.accepted(records))
    for number, each in enumerate(records):
        odds = calibration.log_odds(each)
        odds = odds if number in accepted else min(odds, -SETTINGS.default_ends[0] * (odds >= 0))
        objection = None if number in accepted else candidates[number].objection or _CALIBRATED
        candidates[number] = replace(candidates[number], measured=each, log_odds=odds, objection=objection)
    others = (each for number, each in enumerate(candidates) if number not in accepted)
    return [candidates[number] for number in accepted], sorted(others, key=lambda each: -each.log_odds)


def _leader(winner: Candidate, everything: list[Candidate]) -> Candidate:
    """The fit with most evidence at its place. The winner's pose may have been pulled askew by a wrong texture."""
    here = (each for each in everything if is_same_place(each, winner))
    return max(here, key=lambda each: each.evidence, default=winner)


def _best_by_colour(verifier: Verifier, leader: Candidate) -> Candidate | None:
    """Of the examples with a fit's outline, return the one whose colours fit best. It shares that fit's evidence.

    Another edition of a label has other print, but keeps its colours.
    """
    scene, gallery, template = verifier.scene, verifier.scene.gallery, leader.template
    if not gallery.is_textured[template] or leader.bend or leader.classified:
        return None
    patch, skipped = gallery.patch(template, look_alikes.SOURCE_SIDE), gallery.is_uncut & ~gallery.is_whole[template]
    templates, poses, texture_scores = gallery.look_alikes.at(
        scene.pyramid, leader.pose, patch, gallery.uprights[template], skipped, SETTINGS.compared
    )
    pairs = zip(templates.tolist(), poses, strict=True)
    layouts = [colours_in(verifier.residual(each, pose)).colour_layout for each, pose in pairs]
    best = np.argsort(-(texture_scores + layouts))[:1]  # The texture tells the rotations of one colour apart.
    fits = measured(scene, scene.within_limits(Candidates.of(templates[best], poses[best])))
    return replace(fits[0], evidence=max(fits[0].evidence, leader.evidence)) if fits else None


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


def _measured(verifier: Verifier, candidates: list[Candidate], n_found: int, n_winners: int) -> list[Measured]:
    """``candidates[:n_found]`` passed the default tests, and ``candidates[:n_winners]`` won their places."""
    scene = verifier.scene
    own = [_measurements(verifier, each, row < n_found, row >= n_winners) for row, each in enumerate(candidates)]
    examples, records = scene.gallery.numbers[scene.gallery.example_of], []
    for row, (values, conflicts) in enumerate(zip(own, _conflicts(scene, candidates, n_winners), strict=True)):
        for lead, name in _LEADS.items():
            ahead = min((values[name] - own[other][name] for other in conflicts), default=0)
            most = SETTINGS.most_lead * MEASUREMENTS[lead][1]
            values[lead] = min(max(ahead, -most), most)
        in_order = np.array([values[name] for name in MEASUREMENTS], float)
        records.append(Measured(in_order, int(examples[candidates[row].template]), row, conflicts))
    return records


def _conflicts(scene: Scene, candidates: list[Candidate], n_winners: int) -> list[frozenset[int]]:
    """``candidates[:n_winners]`` have settled their claims to edges, though a texture may draw two to one place."""
    boxes, found = np.array([box_of(each.hull) for each in candidates]).reshape(-1, 4), [set[int]() for _ in candidates]
    for number in range(len(candidates)):
        for other in np.flatnonzero(shared_areas(boxes[[number]], boxes[:number])[0]).tolist():
            first, second = candidates[number], candidates[other]
            if is_same_place(first, second) or (
                number >= n_winners and (_needs_edges_of(scene, first, second) or _needs_edges_of(scene, second, first))
            ):
                found[number].add(other)
                found[other].add(number)
    return list(map(frozenset, found))


def _needs_edges_of(scene: Scene, candidate: Candidate, owner: Candidate) -> bool:
    alone = evidence.without(candidate, candidate.edges.outside, scene.occlusion)
    return evidence.without(candidate, explained(candidate, owner), scene.occlusion) < LEAST_OWN * alone


def _measurements(verifier: Verifier, candidate: Candidate, is_found: bool, is_displaced: bool) -> dict[str, float]:
    default, ends = candidate.log_odds - SETTINGS.displaced * is_displaced, SETTINGS.default_ends
    unlikeness = np.exp(-judgement_of(candidate.features, _OF_IDENTITY).log_odds / SETTINGS.unlikeness_nats)
    own = {
        "default": np.clip(default, *ends) if is_found else -np.clip(-default, *ends),
        "displaced": is_displaced,
        "objection": 0 if candidate.classified else min(unlikeness, SETTINGS.most_unlike),
    }
    return (
        candidate.features
        | details_of(verifier.scene, candidate)
        | colours_in(verifier.residual_of(candidate))._asdict()
        | own
    )
