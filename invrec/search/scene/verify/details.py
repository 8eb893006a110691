"""The features that only a calibration weighs. They help with one kind of image, but not with all kinds alike."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from invrec.search.scene.candidates import Candidate, EdgeMatches
from invrec.search.scene.edges import NORMAL_X, NORMAL_Y, OUTER
from invrec.search.scene.fit import gradients, refine
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify.straightening import straight


class Settings(NamedTuple):
    afar: float = 1.3  # At this many times the coarsest radius, threads and hatching have merged.
    most_exact: float = 4.0  # An exactness beyond this says no more, since resampling leaves as much.
    directions: int = 18  # Bins of direction. The normals of one straight edge scatter by about ten degrees.


SETTINGS = Settings()


def details_of(scene: Scene, candidate: Candidate) -> dict[str, float]:
    cost = candidate.bend.cost if candidate.bend else 0.0
    scene, candidate = straight(scene, candidate)
    gallery, template, edges = scene.gallery, candidate.template, candidate.edges
    outer, seen = edges.points[:, OUTER] > 0, refine.with_appearance(scene, candidate.as_fit()).appearance[0]
    is_outline_only, has_outline = gallery.is_outline_only[template], not gallery.is_whole[template]
    coarse = gradients.correlations(scene, candidate.as_fit(), SETTINGS.afar, candidate.is_inner)[:, 0]
    return {
        "own_share": min(candidate.own_share, 1),
        "agreement": candidate.agreement,
        "outline_agreement": edges.own[outer].mean() if has_outline and outer.any() else candidate.agreement,
        "inner_agreement": candidate.agreement if is_outline_only or outer.all() else edges.own[~outer].mean(),
        "supported": candidate.supported,
        "in_image": 1 - edges.outside.mean() if len(outer) else 0,
        "directions": _directions(edges),
        "correlation": candidate.correlation,
        "exactness": -np.log(max(1 - candidate.correlation, np.exp(-SETTINGS.most_exact))),
        "tones": candidate.intensity_correlation,
        "coarse_correlation": coarse[0],
        "coarse_tones": coarse[1],
        "texture": candidate.correlation if is_outline_only else candidate.inside,
        "evenness": candidate.inside if is_outline_only else 1,
        "outline_contrast": np.linalg.norm(seen["outline_contrast"]) if has_outline else abs(seen["polarity"]),
        "polarity": -gallery.polarities[template] * seen["outline_contrast"][0]
        if is_outline_only
        else seen["polarity"],
        "class_fit": candidate.classified.verdict.score if candidate.classified else 1,
        "region_support": candidate.classified.support if candidate.classified else 1,
        "bend": np.sqrt(cost),
    }


def _directions(edges: EdgeMatches) -> float:
    """How widely the edges that agree are spread over the directions, from about 0.1 for a stripe to 1 for a circle."""
    angles = np.arctan2(edges.points[:, NORMAL_Y], edges.points[:, NORMAL_X])
    bins = np.floor(angles / np.pi * SETTINGS.directions).astype(int) % SETTINGS.directions
    counts = np.bincount(bins, edges.own * edges.support * ~edges.outside, SETTINGS.directions) + 1e-6
    shares = (counts + np.roll(counts, 1)) / (2 * counts.sum())  # A line may straddle two bins.
    return float(np.exp(entr(shares).sum())) / SETTINGS.directions
