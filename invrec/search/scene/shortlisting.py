"""Bringing the likely examples of a large catalogue into a scene's gallery."""

from dataclasses import replace

import numpy as np

from invrec.search.base import Request
from invrec.search.rows import best_of_each
from invrec.search.scene.candidates import Candidates
from invrec.search.scene.fit import refine
from invrec.search.scene.propose.base import Area
from invrec.search.scene.propose.shortlist import Shortlist
from invrec.search.scene.scene import Scene

# A fit is looked up again from this quick score. A card under an example that shares only its frame has three times as
# much.
_WORTH_LOOKING_UP = 4.0
_PLACE = 0.5  # Fits within this many radii lie at one place.


def shortlisted(scene: Scene, area: Area, shortlist: Shortlist, request: Request) -> tuple[Scene, Candidates]:
    """The scene with a larger gallery, and the proposals for what is new in it.

    A fit by any example that shares the object's frame straightens it exactly. So the catalogue is asked again, for the
    right example if that was missed, and for the look-alikes that it must be told from.
    """
    proposals = shortlist.propose(area)
    scene, proposals = _with_examples(scene, proposals.wanted_by(request))
    fits = refine.finely(scene, refine.roughly(scene, refine.allowed(scene, proposals)))
    best = fits[best_of_each(fits.places(_PLACE), -fits.quick_score)]
    best = best[best.quick_score > _WORTH_LOOKING_UP]
    return _joined(fits, *_with_examples(scene, shortlist.look_alikes(scene.pyramid, _by_example(scene, best))))


def _by_example(scene: Scene, fits: Candidates) -> Candidates:
    return replace(fits, template=scene.gallery.numbers[scene.gallery.example_of[fits.template]])


def _with_examples(scene: Scene, proposals: Candidates) -> tuple[Scene, Candidates]:
    """Add the proposals' examples to the gallery, and make the proposals name templates instead."""
    gallery = scene.gallery.with_examples(proposals.template)
    templates = np.array([gallery.templates_of(example)[0] for example in proposals.template.tolist()], np.int64)
    return replace(scene, gallery=gallery), replace(proposals, template=templates)


def _joined(fits: Candidates, scene: Scene, more: Candidates) -> tuple[Scene, Candidates]:
    return scene, Candidates.of(fits.template, fits.pose) + more
