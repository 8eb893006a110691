"""From a difference map to the list of a part's defects."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cv2
import numpy as np

from invrec.geometry.matrices import Array, project
from invrec.geometry.sampling import warp
from invrec.inspection.differences import Differences
from invrec.inspection.variation import allowance
from invrec.search.result import Match


class Settings(NamedTuple):
    least_strength: float = 0.3  # Share of the part's contrast from which a difference is a defect, in a clean image.
    above_noise: float = 4.0  # Times the image's own noise that it must reach too.
    extent: float = 0.6  # Share of that threshold down to which a defect's pixels are counted.
    least_pixels: int = 6  # Pixels of the map that a defect has at least. Fewer are a speck of dust.
    same_defect: float = 0.008  # Share of the map's longer side, by which a defect's pieces are grown until they join.
    near_ground: float = 0.5  # Of two colours, the one is the ground that is this many times as far from it.


SETTINGS = Settings()


@dataclass(frozen=True, eq=False)
class Defect:
    """One place where a part differs from its example.

    Attributes
    ----------
    box : array of shape (4,)
        (x0, y0, x1, y1) in the image.
    area : float
        In the image's pixels.
    strength : float
        Its largest difference, from 0 to 1, as a share of the part's contrast.
    kind : {"missing", "added", "changed"}
        Whether the ground shows where the example has something, the reverse, or neither.

    Examples
    --------
    >>> from invrec import Recognizer, make_shapes
    >>> shapes, names = make_shapes()
    >>> model, part = Recognizer().fit(shapes[:1], names[:1]), shapes[0].copy()
    >>> part[63:73, 60:70] = 0
    >>> (defect,) = model.inspect(part, model.find(part)[0]).defects
    >>> defect.kind, bool(defect.box[0] < 65 < defect.box[2])
    ('missing', True)
    """

    box: Array
    area: float
    strength: float
    kind: str

    def to_dict(self) -> dict[str, Any]:
        """Its fields as plain values, as ``invrec find --inspect --json`` prints them."""
        return {"kind": self.kind, "box": self.box.tolist(), "area": self.area, "strength": self.strength}


@dataclass(frozen=True, eq=False)
class Inspection:
    """What `Recognizer.inspect` returns.

    Attributes
    ----------
    defects : list of Defect
        The strongest first. A good part has none.
    difference : float32 array, of the height and width of the example's image
        From 0 to 1, what remains of each pixel's difference once light, blur, a pixel of slack and any learned
        variation are allowed for. It is a share of the part's contrast.

    Examples
    --------
    >>> from invrec import Recognizer, make_shapes
    >>> shapes, names = make_shapes()
    >>> model = Recognizer().fit(shapes, names)
    >>> inspection = model.inspect(shapes[3], model.find(shapes[3])[0])
    >>> inspection.defects, inspection.difference.shape == shapes[3].shape
    ([], True)
    """

    defects: list[Defect]
    difference: Array = field(repr=False)
    _compared: Differences = field(repr=False)


def inspection_of(
    differences: Differences, match: Match, variation: Array | None, min_area: float, sensitivity: float
) -> Inspection:
    shares = differences.shares
    if variation is not None:
        shares = np.maximum(shares - allowance(variation, shares.shape), 0)
    threshold = max(SETTINGS.least_strength, SETTINGS.above_noise * differences.noise) / sensitivity
    is_marked = shares > SETTINGS.extent * threshold
    reach = int(np.ceil(SETTINGS.same_defect * max(shares.shape)))
    marked = np.flatnonzero(is_marked)
    groups = cv2.connectedComponents(cv2.dilate(is_marked.view(np.uint8), None, iterations=reach))[1].ravel()[marked]
    order = np.argsort(groups, kind="stable")
    defects = [
        _defect(differences, match, np.divmod(pixels, shares.shape[1]), shares)
        for pixels in np.split(marked[order], np.flatnonzero(np.diff(groups[order])) + 1)
        if len(pixels) >= SETTINGS.least_pixels / sensitivity and shares.ravel()[pixels].max() > threshold
    ]
    defects = sorted((each for each in defects if each.area >= min_area), key=lambda each: -each.strength)
    difference = warp(shares, np.linalg.inv(differences.golden.to_example), match._example_shape())
    return Inspection(defects, difference.clip(0, 1), differences._replace(shares=shares))


def _defect(differences: Differences, match: Match, pixels: tuple[Array, Array], shares: Array) -> Defect:
    fit, points = differences.expectation, np.c_[pixels[::-1]]
    # The slack for ragged edges has taken a pixel off each side.
    hull = (cv2.convexHull(points.astype(np.float32)) + np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])).reshape(-1, 2)
    places = match.map(project(differences.golden.to_example, np.r_[hull[:1] + np.eye(3, 2, -1), hull]))
    pixel_area = abs(float(np.linalg.det(places[1:3] - places[0])))
    ground = np.broadcast_to(fit.ground, fit.seen.shape)[pixels]
    seen, expected = (float(np.abs(each[pixels] - ground).mean()) for each in (fit.seen, fit.expected))
    kind = "missing" if seen < SETTINGS.near_ground * expected else "changed"
    kind = "added" if expected < SETTINGS.near_ground * seen else kind
    box = np.r_[places[3:].min(0), places[3:].max(0)]
    strength = min(float(shares[pixels].max()), 1.0)
    # Blur spreads a defect, but leaves the place where it has half its strength.
    return Defect(box, np.count_nonzero(shares[pixels] > strength / 2) * pixel_area, strength, kind)
