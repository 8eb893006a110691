"""Which proposers a fitted model uses. That follows from its options and its examples, and from no image."""

from dataclasses import dataclass

from invrec.classify.indexes import Indexes
from invrec.geometry.groups import Flexible
from invrec.search.base import Conditions
from invrec.search.calibration import Calibration


@dataclass(frozen=True)
class Plan:
    """The fields after ``indexes`` are the model's options of the same names."""

    indexes: Indexes
    method: str
    background: str = "auto"
    occlusion: bool = False
    colour: str = "any"
    polarity: str = "any"
    calibration: Calibration | None = None

    @property
    def is_learned(self) -> bool:
        return self.indexes.is_learned

    @property
    def is_rigid(self) -> bool:
        """Whether a match is claimed to be an exact view of its example."""
        return not (self.is_learned or isinstance(self.indexes.allowed.group, Flexible))

    @property
    def is_catalogue(self) -> bool:
        """Whether a shortlist proposes the examples, so that no image is compared with all of them."""
        return self.indexes.catalogued() is not None

    @property
    def searches_scenes(self) -> bool:
        return self.background != "plain" or self.is_catalogue

    @property
    def only_sweeps(self) -> bool:
        """Whether the dense sweep covers every allowed view. It is then quicker than cutting out each blob."""
        is_fixed = self.is_rigid and self.searches_scenes and self.indexes.allowed.scale_range is not None
        return is_fixed and self.indexes.scenes.only_sweeps(self.occlusion)

    @property
    def guesses_by_learning(self) -> bool:
        """Whether the learned method names a query that fits no example. Hidden and bent parts fit poorly anyway."""
        is_open = self.method == "auto" and self.is_rigid and not self.is_catalogue
        is_strict = self.occlusion or self.polarity == "same" or self.calibration is not None
        return is_open and not is_strict and bool(self.indexes.examples.classes.any())

    @property
    def conditions(self) -> Conditions:
        """The members of a natural class may differ in colour, and in polarity unless the user says otherwise."""
        is_auto_any = self.polarity == "auto" and (self.is_learned or not self.indexes.allowed.is_one_scale)
        return Conditions(
            occlusion=self.occlusion,
            same_colour=self.colour == "same" and not self.is_learned,
            polarity="any" if is_auto_any else self.polarity,
            rigid=self.is_rigid,
            calibration=self.calibration,
            has_plain_background=self.background == "plain",
        )

    def steps(self) -> list[str]:
        """What `find` does with an image, for ``invrec info``."""
        matcher = "the learned classifier" if self.is_learned else "the examples"
        sweeps, cuts_out = self.only_sweeps, not (self.only_sweeps or self.is_catalogue)
        steps = {
            f"Cut each shape out of a plain background, and put it to {matcher}.": cuts_out,
            "Look up quadrilaterals and keypoints in the catalogue, for a shortlist.": self.is_catalogue,
            "Sweep the image at every allowed size and rotation.": sweeps,
            "Propose poses from regions, arcs, keypoints and a sweep.": self.searches_scenes and not sweeps,
            "Put the scene's salient regions to the learned classifier.": self.searches_scenes and self.is_learned,
            f"Accept what passes the {'calibration' if self.calibration else 'default tests'}.": True,
        }
        return [step for step, is_taken in steps.items() if is_taken]
