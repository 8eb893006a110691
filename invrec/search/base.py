"""What a search is given beside the image: the options, what is asked for, and the last frame of a video."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from invrec.errors import BadInput, check_number
from invrec.foreground.cutout import is_photograph_or_crop
from invrec.foreground.query import Query
from invrec.geometry.boxes import area_of
from invrec.geometry.matrices import Array
from invrec.search.calibration import Calibration
from invrec.search.result import Match, Verdict

_FAR = 1e9  # This many pixels stand for an infinite side of a region.
_NEIGHBOURS = 0.5  # An object within this many radii of a region may own the edges of a false match inside it.


class Conditions(NamedTuple):
    """The options that a search takes at each call, since they need no new fit."""

    occlusion: bool = False
    same_colour: bool = False
    polarity: str = "any"
    """Here "auto" says that the camera is the same, so that photographs and crops keep their polarity."""
    rigid: bool = True
    """Otherwise the objects bend or vary, and edges cannot judge a whole shape."""
    calibration: Calibration | None = None
    has_plain_background: bool = False
    """Whether the background is promised to be plain, so that only the whole shapes on it are candidates."""

    def keeps_polarity_of(self, packed: bytes) -> bool:
        """Whether a match must have the light and dark of a packed example."""
        return self.polarity == "same" or (self.polarity == "auto" and is_photograph_or_crop(packed))


@dataclass(frozen=True)
class Request:
    """What is asked of one image."""

    most_rejected: int = 0
    """How many of the candidates that were rejected are wanted too."""
    region: Array | None = None
    """A box that holds the centres of the objects that are wanted. A search may return others too."""
    count: int | None = None
    """How many of the best are wanted. A search may return more."""

    @classmethod
    def checked(cls, region: Any, count: Any, most_rejected: int = 0) -> "Request":
        if count is not None:
            check_number("count", count, 1, whole=True)
        if region is None:
            return cls(most_rejected, None, count)
        box = np.asarray(region if np.iterable(region) and all(map(np.isscalar, region)) else [])
        if box.shape != (4,) or box.dtype.kind not in "iuf" or not (box[:2] < box[2:]).all():
            raise ValueError(f"region must be a box (x0, y0, x1, y1) with x0 < x1 and y0 < y1; got {region!r}")
        return cls(most_rejected, box.astype(float).clip(-_FAR, _FAR), count)

    def check_within(self, shape: tuple[int, ...]) -> None:
        """A region may reach beyond the image, but must hold some of it."""
        height, width = shape[:2]
        if self.region is not None and (
            (self.region[2:] <= -0.5).any() or (self.region[:2] + 0.5 >= (width, height)).any()
        ):
            corners = ", ".join(f"{each:g}" for each in self.region)
            raise BadInput(f"the region ({corners}) lies outside the image, of {width} x {height} pixels")

    def holds(self, centres: Array) -> Array:
        """Which points, (n, 2), lie in the region."""
        return self.reaches(centres, np.zeros(len(centres)))

    def reaches(self, centres: Array, radii: Array) -> Array:
        """Which objects lie in the region, or so near that they bear on what does."""
        if self.region is None:
            return np.ones(len(centres), bool)
        return np.maximum(self.region[:2] - centres, centres - self.region[2:]).max(1) <= _NEIGHBOURS * radii

    def window(self, radius: float) -> Array:
        """The box of all the centres that it `reaches`, for objects up to this radius."""
        outward = np.array([-1, -1, 1, 1])
        return _FAR * outward if self.region is None else self.region + _NEIGHBOURS * radius * outward

    def share_of(self, size: tuple[int, int], radius: float = 0.0) -> float:
        """Return the share of an image's area that the `window` takes. ``size`` is its width and height."""
        return float(area_of(self.window(radius).clip(0, size * 2)) / np.prod(size))


class Lead(NamedTuple):
    """What the last frames of a video say about an object in the next."""

    last: Match
    motions: Array
    """These are the likely motions since the object was last seen, (n, 3, 3)."""
    may_have_leapt: bool
    """Whether to look further round the first, if it is at none of those places."""
    was_lost: bool
    is_alone: bool
    """Whether it is the only object that is followed, and so may be all that stands out."""


class Follower(Protocol):
    """What a tracker needs of a model."""

    trusts_flow: bool

    def follow(self, query: Query, lead: Lead) -> Verdict: ...
