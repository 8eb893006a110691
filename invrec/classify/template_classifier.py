"""Recognition from one or a few examples a class."""

from typing import Any, Self

from invrec.base.samples import Samples
from invrec.classify.base import BaseMatcher
from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array
from invrec.search.result import Verdict
from invrec.search.shapes.templates import TemplateSearch


class TemplateClassifier(BaseMatcher):
    """Name an object by the example that it can be warped onto best, outline and inside alike.

    Parameters
    ----------
    group : {"similarity", "affine", "projective", "flexible"}, default="affine"
        The changes of view that leave an object the same.
    mirror : bool, default=False
        Whether a mirror image is the same object.
    max_rotation : float, default=180
        The largest rotation from an example, in degrees.
    scale_range : (float, float) or None, default=None
        Bounds on ``Match.scale``. Under a fixed camera they tell two sizes of one part apart.
    degree : {2, 3}, default=3
        The highest power in a flexible warp (Eq. 56b).
    quadratic_penalty, cubic_penalty : float, default=1
        The weights of H and of J against the mismatch (Eq. 56c). Larger is stiffer.
    min_score : float or None, default=None
        Below this score the answer is ``unknown_label``.
    unknown_label : default=None
    image_shape : tuple or None, default=None
        The shape of the images in flat rows that are not square.
    n_jobs : int or None, default=None

    Attributes
    ----------
    classes_ : array

    Examples
    --------
    >>> from invrec import TemplateClassifier, make_shapes, make_views
    >>> shapes, names = make_shapes()
    >>> views, truth, _ = make_views(shapes, names, group="projective", random_state=0)
    >>> TemplateClassifier("projective").fit(shapes, names).score(views, truth)
    1.0
    """

    def __init__(
        self,
        group: str = "affine",
        *,
        mirror: bool = False,
        max_rotation: float = 180,
        scale_range: tuple[float, float] | None = None,
        degree: int = 3,
        quadratic_penalty: float = 1.0,
        cubic_penalty: float = 1.0,
        min_score: float | None = None,
        unknown_label: Any = None,
        image_shape: tuple[int, ...] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.group = group
        self.mirror = mirror
        self.max_rotation = max_rotation
        self.scale_range = scale_range
        self.degree = degree
        self.quadratic_penalty = quadratic_penalty
        self.cubic_penalty = cubic_penalty
        self.min_score = min_score
        self.unknown_label = unknown_label
        self.image_shape = image_shape
        self.n_jobs = n_jobs

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Add examples, of new classes or known ones, without refitting the rest. ``classes`` is not needed."""
        if not hasattr(self, "examples_"):
            return self.fit(X, y)
        first = self._add_examples(X, y)
        self._templates.update()
        self._review(first)
        return self

    def _build(self) -> None:
        allowed = self._allowed(self.degree, self.quadratic_penalty, self.cubic_penalty)
        self._templates = TemplateSearch(self.examples_, allowed)

    def _review(self, first: int) -> None:
        self._warn_of_twins(self._templates.twins(first))

    def _screen(self, samples: Samples) -> Array:
        return self._templates.screen(samples.items)

    def _decide(self, query: Cutout, with_pose: bool) -> Verdict:
        return self._templates.decide(query, with_pose)
