"""An image on its way through the searches. It is decoded once, and cut out once."""

from functools import cached_property
from typing import Any, Self

import cv2
import numpy as np

from invrec.base.samples import read_image
from invrec.errors import BadInput
from invrec.foreground.cutout import LONGEST_SIDE, Cutout
from invrec.foreground.extraction import Foreground, extract_object
from invrec.foreground.outliers import without_outliers
from invrec.foreground.plainness import is_featureless, stands_alone, unframed
from invrec.foreground.segmentation import NO_OBJECT, filled
from invrec.geometry.matrices import Array

_LEAST_MARK = 0.3  # Shading beyond this share of the contrast is a mark.
_SHEET = 0.97  # A shape that fills this share of its box may be the image itself, within a black frame.
_MAIN_PIECE = 0.6  # A silhouette's main piece has this share of its area.


class Query:
    def __init__(self, item: Any) -> None:
        """An image that is bad raises `BadInput`."""
        self.image = without_outliers(read_image(item))

    def checked(self, *, must_stand_out: bool) -> Self:
        """An image that holds nothing to search raises `BadInput`."""
        error = self._extracted
        if isinstance(error, BadInput) and (must_stand_out or error.cause != NO_OBJECT or is_featureless(self.image)):
            raise error
        return self

    @cached_property
    def _unframed(self) -> Array:
        return unframed(self.image)

    @cached_property
    def _extracted(self) -> tuple[Foreground, Cutout] | BadInput:
        try:
            found = extract_object(self._unframed, LONGEST_SIDE)
            return found, Cutout.from_foreground(found, self.image)
        except BadInput as error:
            return error

    @property
    def _found(self) -> Foreground | None:
        return None if isinstance(self._extracted, BadInput) else self._extracted[0]

    @property
    def cutout(self) -> Cutout | None:
        """The cutout is None where no object stands out."""
        return None if isinstance(self._extracted, BadInput) else self._extracted[1]

    @cached_property
    def has_plain_background(self) -> bool:
        """Whether the cutout is an object on a plain background."""
        return self._found is not None and stands_alone(self._unframed, self._found)

    @property
    def is_silhouette(self) -> bool:
        """Whether it is one shape on an exact background, so that the cutout holds all that the image does."""
        if self._found is None or self.cutout is None or self._found.source == "paper":
            return False
        if self.cutout.palette is not None or np.abs(self.cutout.shading()).max() > _LEAST_MARK:
            return False
        marked = (self.cutout.cover > 0).view(np.uint8)
        if cv2.countNonZero(filled(marked)) > _SHEET * np.prod(cv2.boundingRect(marked)[2:]):
            return False
        return self.is_one_piece

    @property
    def is_one_piece(self) -> bool:
        """Whether most of the cutout is one connected part."""
        assert self.cutout is not None
        areas = cv2.connectedComponentsWithStats((self.cutout.cover > 0).view(np.uint8))[2][1:, cv2.CC_STAT_AREA]
        return bool(areas.max() > _MAIN_PIECE * areas.sum())
