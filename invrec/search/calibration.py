"""What a user's scenes have taught: a linear rule on the named measurements of a candidate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from invrec.geometry.matrices import Array

MEASUREMENTS = {
    # Each name has the value of an exact copy, and the difference that counts as one unit.
    "default": (4.0, 1.0),
    "evidence": (2.0, 1.0),
    "displaced": (0.0, 0.5),
    "own_share": (1.0, 0.3),
    "agreement": (0.9, 0.2),
    "outline_agreement": (0.9, 0.25),
    "inner_agreement": (0.9, 0.25),
    "supported": (1.0, 0.2),
    "in_image": (1.0, 0.3),
    "directions": (0.8, 0.2),
    "correlation": (1.0, 0.2),
    "exactness": (4.0, 0.6),
    "tones": (1.0, 0.2),
    "coarse_correlation": (1.0, 0.15),
    "coarse_tones": (1.0, 0.1),
    "texture": (1.0, 0.2),
    "evenness": (1.0, 0.4),
    "distinctness": (1.0, 0.4),
    "objection": (0.0, 0.7),
    "outline_contrast": (1.0, 0.3),
    "polarity": (1.0, 0.6),
    "hue": (0.0, 0.1),
    "lightness": (0.0, 0.3),
    "contrast": (0.0, 0.5),
    "colour_layout": (1.0, 0.2),
    "evidence_lead": (0.5, 0.7),
    "texture_lead": (0.1, 0.15),
    "colour_lead": (0.1, 0.2),
    "class_fit": (1.0, 0.3),
    "region_support": (1.0, 0.15),
    "bend": (0.0, 1.0),
    "scale": (0.0, 0.7),
    "stretch": (0.0, 0.3),
    "likeness": (4.0, 0.8),
    "colour_likeness": (4.0, 0.8),
    "worst_lost": (-3.0, 1.0),
    "lost_inside": (-4.0, 1.0),
    "added_inside": (-3.0, 1.0),
    "other_hue": (0.0, 0.3),
}
"""``docs/calibration.md`` defines them. Model files refer to them by name, so a name never changes its meaning."""

_RETIRED = {"lost_patches", "moved_patches", "unlikeness"}
"""Format 3 has these. They varied little among candidates, but for a few that the default tests now reject."""

IDEAL, UNITS = np.array(list(MEASUREMENTS.values())).T


class Measured(NamedTuple):
    """One of the candidates in an image, as a calibration sees it."""

    values: Array
    """One for each of `MEASUREMENTS`."""
    example: int
    """This is the example's number in the model."""
    number: int
    conflicts: frozenset[int]
    """The numbers of those that explain the same edges, and so cannot be there too."""


class Taught(NamedTuple):
    """The candidates of one scene that count, as a model keeps them for the next round of calibration."""

    checksum: int
    """The checksum is of the scene's pixels, so that a scene which is reviewed again replaces itself."""
    values: Array
    """The values have the shape (candidates, measurements)."""
    examples: Array
    are_right: Array
    default_errors: int
    """The false candidates that the default tests accept, and the right ones that they do not."""

    def renumbered(self, new_number: Mapping[int, int]) -> "Taught":
        examples = np.array([new_number.get(each, -1) for each in self.examples.tolist()], int)
        kept = examples >= 0
        return self._replace(values=self.values[kept], examples=examples[kept], are_right=self.are_right[kept])


@dataclass(frozen=True)
class Calibration:
    weights: Array
    """One for each of `MEASUREMENTS`."""
    intercept: float
    offsets: dict[int, float] = field(default_factory=dict)
    """The log odds that are added for some examples, by their numbers: a plain bar is often found by chance."""
    scenes: tuple[Taught, ...] = ()
    """What it was fitted on. Format 3 did not keep that."""

    @classmethod
    def none(cls) -> "Calibration":
        """Return the calibration that decides as the default tests do."""
        return cls(np.eye(len(MEASUREMENTS))[0], 0.0)

    def log_odds(self, candidate: Measured) -> float:
        return float(candidate.values @ self.weights) + self.intercept + self.offsets.get(candidate.example, 0.0)

    def accepted(self, candidates: Sequence[Measured]) -> list[int]:
        """The positions of those that are more likely right than not, and have no likelier in their way. Best first."""
        odds, rows, taken = list(map(self.log_odds, candidates)), [], set[int]()
        for row in sorted(range(len(odds)), key=lambda row: -odds[row]):
            if odds[row] >= 0 and taken.isdisjoint(candidates[row].conflicts):
                rows.append(row)
                taken.add(candidates[row].number)
        return rows

    def renumbered(self, new_number: Mapping[int, int]) -> "Calibration":
        """Return the calibration for a model that keeps only some examples, under new numbers."""
        offsets = {new_number[old]: each for old, each in self.offsets.items() if old in new_number}
        return replace(self, offsets=offsets, scenes=tuple(each.renumbered(new_number) for each in self.scenes))

    def export(self) -> dict[str, Any]:
        return {
            "names": list(MEASUREMENTS),
            "weights": self.weights,
            "intercept": self.intercept,
            "examples": np.array(list(self.offsets), np.int64),
            "offsets": np.array(list(self.offsets.values()), float),
            "scenes": [each._asdict() for each in self.scenes],
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Calibration":
        """A measurement that is newer than the file has no weight."""
        names: Sequence[str] = state["names"]
        by_name = dict(zip(names, np.asarray(state["weights"], float), strict=True))
        if unknown := by_name.keys() - MEASUREMENTS.keys() - _RETIRED:
            raise ValueError(f"its calibration uses the unknown measurement {min(unknown)!r}")
        weights, intercept = np.array([by_name.get(name, 0.0) for name in MEASUREMENTS]), float(state["intercept"])
        offsets = dict(zip(map(int, state.get("examples", ())), map(float, state.get("offsets", ())), strict=True))
        if not np.isfinite([*weights, intercept, *offsets.values()]).all():
            raise ValueError("its calibration holds a number that is not finite")
        columns = [names.index(name) if name in names else len(names) for name in MEASUREMENTS]
        scenes = (Taught(**each) for each in state.get("scenes", ()))
        widened = (each._replace(values=np.pad(each.values, ((0, 0), (0, 1)))[:, columns]) for each in scenes)
        return cls(weights, intercept, offsets, tuple(widened))
