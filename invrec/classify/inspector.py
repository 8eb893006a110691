"""Inspecting the objects that a model has found."""

from typing import Any, Self

from invrec.base.estimators import each_sample
from invrec.base.samples import read_image
from invrec.classify.finder import Finder
from invrec.errors import BadInput, check_number
from invrec.geometry.matrices import Array
from invrec.inspection import variation
from invrec.inspection.defects import Inspection, inspection_of
from invrec.inspection.differences import differences_of
from invrec.search.base import Request
from invrec.search.result import Match

_LEAST_SENSITIVITY, _MOST_SENSITIVITY = 0.01, 100


class Inspector(Finder):
    """A finder that also says what is wrong with a part."""

    _variations: dict[int, Array]
    """This holds what `learn_variation` has learned, by the numbers of the examples."""

    def inspect(self, image: Any, match: Match, *, min_area: float = 0, sensitivity: float = 1) -> Inspection:
        """What is missing, added or changed on one object. Blur, noise, uneven light and ragged edges are no defects.

        Parameters
        ----------
        image : array, path or PIL image
            The one that the object was found in.
        match : Match
            From this model's `find`, `recognize` or `track`.
        min_area : float, default=0
            Smaller defects are left out. It is in the image's pixels.
        sensitivity : float, default=1
            With 2, a difference half as strong or half as large is a defect.

        Returns
        -------
        Inspection
            Its ``defects``, and the ``difference`` in the example's frame.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> model, part = Recognizer().fit(shapes[:1], names[:1]), shapes[0].copy()
        >>> part[63:73, 60:70] = 0
        >>> [defect.kind for defect in model.inspect(part, model.find(part)[0]).defects]
        ['missing']
        """
        self._check_ready()
        check_inspection_options(min_area, sensitivity)
        return self._inspect(self._pixels_of(self._as_rgb(image)), match, min_area, sensitivity)

    def learn_variation(self, X: Any, *, camera: Any = None) -> Self:
        """Learn how much each place varies on good parts, so that `inspect` allows for it. Further calls add to that.

        Parameters
        ----------
        X : arrays, paths or PIL images
            Each shows at least one known object, and only good ones. About ten of a part are enough.
        camera : Camera or None, default=None
            As for `find`.

        Returns
        -------
        self

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> model, part = Recognizer().fit(shapes[:1], names[:1]), shapes[0].copy()
        >>> part[63:73, 60:70] = 0
        >>> model.learn_variation([part]).inspect(part, model.find(part)[0]).defects
        []
        """
        variations = dict(self._variations)

        def learn(item: Any) -> None:
            image = read_image(item)
            if not (matches := self._survey(image, Request(), camera)[0]):
                raise BadInput("no known object was found in it, so it shows no good part")
            for match in matches:
                number = self._example_of(match)
                golden = self._plan.indexes.golden_sample(number)
                differences = differences_of(golden, image, match)
                variations[number] = variation.learned(variations.get(number), differences, golden.opacity.shape)

        list(each_sample(learn, self._read(X)))
        self._variations = variations
        return self

    def _inspect(self, image: Array, match: Match, min_area: float = 0, sensitivity: float = 1) -> Inspection:
        number = self._example_of(match)
        if (camera := match._known_warp().camera) is not None:
            camera._check_image(image)
        differences = differences_of(self._plan.indexes.golden_sample(number), image, match)
        return inspection_of(differences, match, self._variations.get(number), min_area, sensitivity)

    def _example_of(self, match: Match) -> int:
        if not isinstance(match, Match):
            raise TypeError(f"match must be one Match, such as model.find(image)[0]; got {type(match).__name__}")
        if match.example is None:
            raise ValueError(f"This match has no object to inspect: {match.reason}")
        if match.example >= len(self.examples_) or match._origin != self.examples_.origin(match.example):
            raise ValueError(f"The match of {match.label!r} is from another model, or from before this one changed.")
        return match.example


def check_inspection_options(min_area: float = 0, sensitivity: float = 1) -> None:
    check_number("min_area", min_area, 0)
    check_number("sensitivity", sensitivity, _LEAST_SENSITIVITY, _MOST_SENSITIVITY)
