"""One plain shape in many colours. Edges cannot tell them apart, so those that were fitted may lack the right one."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from invrec.foreground.palette import colour_nats
from invrec.geometry.matrices import Array
from invrec.search.scene.candidates import Candidate, Candidates
from invrec.search.scene.fit import refine
from invrec.search.scene.look_alikes import coinciding_rotations
from invrec.search.scene.scene import Scene
from invrec.search.scene.verify.measure import measured


class Settings(NamedTuple):
    compared: int = 24  # The outlines of this many examples are compared, in the order of their colours.
    fitted: int = 2  # This many of them are fitted, since black and white have one palette.
    rotations: int = 4  # Each is fitted at no more rotations than this, as a disc coincides at all of them.


SETTINGS = Settings()


def recolourings(scene: Scene, leader: Candidate, seen: Array | None, fitted: Collection[int]) -> list[Candidate]:
    """Fit the examples with the leader's outline whose colours are nearest to the palette that is ``seen``.

    The templates that are ``fitted`` at this place already are not fitted again.
    """
    gallery = scene.gallery
    plain, palettes = gallery.plain_palettes
    if seen is None or (is_grey := np.isnan(palettes[:, 0, 0])).all():
        return []
    nats = np.where(is_grey, colour_nats(seen, None), colour_nats(seen, palettes))
    frame, own = leader.pose @ gallery.uprights[leader.template], gallery.outline(leader.template)
    fits, room = Candidates.of([], np.empty(0)), SETTINGS.fitted
    for template in plain[np.argsort(nats, kind="stable")[: SETTINGS.compared]].tolist():
        rotations = coinciding_rotations(own, gallery.outline(template))
        if len(rotations) and template not in fitted:
            poses = frame @ rotations @ np.linalg.inv(gallery.uprights[template])
            fits += refine.allowed(scene, Candidates.of([template] * len(poses), poses))[: SETTINGS.rotations]
        if not (room := room - bool(len(rotations))):
            break
    return measured(scene, refine.finely(scene, fits)) if len(fits) else []
