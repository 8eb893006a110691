"""What colour says of a natural class: it counts as far as it helps to name the examples themselves."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from invrec.foreground.palette import PALETTE_SHAPE, colour_nats
from invrec.geometry.matrices import Array


class Settings(NamedTuple):
    # Colour weighs no more than it does for templates. The examples often share one lamp, and would ask for more.
    most_weight: float = 1.0
    least_gain: float = 0.5  # Colour must gain this many nats over all the examples, since less could be chance.
    # A class is in doubt from this share of the most support. One of the same shape gets about all of it.
    in_doubt: float = 0.5
    most_tried: int = 500  # At most this many examples are left out in turn.


SETTINGS = Settings()

PALETTE_WIDTH = int(np.prod(PALETTE_SHAPE))


def palette_row(palette: Array | None) -> Array:
    """Return the palette as one row, which is NaN for a grey object."""
    return np.full(PALETTE_WIDTH, np.nan, np.float32) if palette is None else palette.astype(np.float32).ravel()


class ClassColours:
    """A query is compared with the nearest example of each class, so a class may come in several colours."""

    def __init__(self) -> None:
        self.state: dict[str, Array] = {}
        """The state is empty where colour does not help."""

    def fit(self, palettes: Array, classes: Array, log_odds: Array) -> None:
        """Fit on rows of `palette_row`, and on each example's log odds by shape when it is left out."""
        self.state = {}
        tried = np.flatnonzero((np.bincount(classes)[classes] > 1) & ~np.isnan(palettes[:, 0]))
        if not len(tried):
            return
        tried = tried[np.random.default_rng(0).permutation(len(tried))[: SETTINGS.most_tried]]
        nats = np.array([_by_class(palettes[row], palettes, classes, without=row) for row in tried.tolist()])
        likeness = np.array([log_odds[classes == number].mean(0) for number in range(log_odds.shape[1])], np.float32)
        nats = _for_ties(nats, log_odds[tried], likeness)

        def loss(weight: float) -> float:
            return float(-log_softmax(log_odds[tried] - weight * nats, 1)[np.arange(len(tried)), classes[tried]].sum())

        weight = minimize_scalar(loss, bounds=(0, SETTINGS.most_weight), method="bounded").x
        if loss(weight) < loss(0) - SETTINGS.least_gain:
            self.state = {"palettes": palettes, "classes": classes, "likeness": likeness, "weight": np.array(weight)}

    def nats(self, palettes: Array, log_odds: Array) -> Array | float:
        """How much the colours speak against each class, (rows, classes)."""
        if not self.state:
            return 0.0
        nats = np.array([_by_class(row, self.state["palettes"], self.state["classes"]) for row in palettes])
        return self.state["weight"] * _for_ties(nats, log_odds, self.state["likeness"])


def _for_ties(nats: Array, log_odds: Array, likeness: Array) -> Array:
    """A class that the shape rules out gains nothing on the best by its colour.

    Between classes of one shape the classifier is often sure by chance, so each passes its support on to those that
    its own examples are taken for: ``likeness``.
    """
    support = log_odds.clip(0) @ likeness.clip(0)
    is_open = support >= SETTINGS.in_doubt * support.max(1, keepdims=True)
    return np.where(is_open, nats, np.maximum(nats, np.take_along_axis(nats, log_odds.argmax(1)[:, None], 1)))


def _by_class(row: Array, palettes: Array, classes: Array, without: int | None = None) -> Array:
    seen = None if np.isnan(row[0]) else row.reshape(PALETTE_SHAPE)
    is_grey = np.isnan(palettes[:, 0])
    each = np.where(is_grey, colour_nats(seen, None), colour_nats(seen, palettes.reshape(-1, *PALETTE_SHAPE)))
    each *= seen is not None  # The shape alone names a grey query.
    if without is not None:
        each[without] = np.inf
    least = np.full(classes.max() + 1, np.inf)
    np.minimum.at(least, classes, each)
    return least
