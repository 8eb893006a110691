"""The scikit-learn interface of a search: labels, batches, thresholds, and what a model file keeps."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import ClassifierMixin, clone
from sklearn.utils import Tags, assert_all_finite, column_or_1d
from sklearn.utils.validation import check_is_fitted

from invrec.base.estimators import ImageEstimator, all_samples, each_sample
from invrec.base.parallel import map_chunks
from invrec.base.samples import FILE_TYPES, Samples
from invrec.errors import BadInput, TwinClassesWarning, check_choice, check_flags, check_number, out_of_memory
from invrec.foreground.cutout import Cutout
from invrec.foreground.examples import Masked
from invrec.geometry.groups import GROUPS, VIEWING_GROUPS, Flexible, Group
from invrec.geometry.matrices import Array
from invrec.search.examples import Examples
from invrec.search.outlines.contour import Contour
from invrec.search.result import Match, Verdict
from invrec.search.shapes.screening import UNSURE
from invrec.search.views_allowed import ViewsAllowed

_RUNNERS_UP = 4
# Samples that go to a worker at once; fewer from a generator, which should not be read far ahead:
_CHUNK, _STREAMED_CHUNK = 32, 8


@dataclass(frozen=True)
class Taken:
    """An example that is already cut out. `fit` takes it in place of its image, which is not read again."""

    packed: bytes
    to_image: Array


class BaseMatcher(ClassifierMixin, ImageEstimator):
    """A subclass builds its searches from ``examples_`` in `_build`, and asks them in `_decide`."""

    group: str
    mirror: bool
    max_rotation: float
    scale_range: tuple[float, float] | None
    min_score: float | None
    unknown_label: Any
    _free_options = ("min_score", "unknown_label", "occlusion", "background", "colour", "polarity", "input", "bgr")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # scikit-learn scores it on tables of numbers, which are no images.
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from examples and their labels.

        Parameters
        ----------
        X : array, or sequence of arrays, paths or PIL images
            An array is (n, height, width), has RGB or RGBA as a fourth axis, or holds flat rows. The images of a
            sequence may differ in size.
        y : array of shape (n,)
            The labels: text or whole numbers.

        Returns
        -------
        self

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> Recognizer().fit(shapes[:2], names[:2]).classes_.size
        2
        """
        return self._fit(X, y)

    def _fit(self, X: Any, y: Any, ignore: Any = None) -> Self:
        with self._fitting():
            self._take_examples(X, y, ignore)
            self._build()
        self._review(0)
        return self

    def predict(self, X: Any) -> Array:
        """Name the object in each image. A bad sample raises a ValueError that names it.

        Parameters
        ----------
        X : images, as for `fit`

        Returns
        -------
        array of shape (n,)
            Each label is that of the best candidate, or ``unknown_label`` where nothing reaches ``min_score``.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> Recognizer().fit(shapes, names).predict(shapes[:1]).tolist()
        ['arrow']
        """
        samples = self._read(X)
        numbers = np.concatenate(list(self._map(self._class_numbers, samples, _CHUNK)))
        if (numbers >= 0).all():
            return self.classes_[numbers]
        unknown = np.array([self.unknown_label])
        alike = any({unknown.dtype.kind, self.classes_.dtype.kind} <= set(kinds) for kinds in ("U", "iuf"))
        is_exact = alike and np.append(self.classes_, unknown)[:-1].tolist() == self.classes_.tolist()
        return np.append(self.classes_ if is_exact else self.classes_.astype(object), unknown)[numbers]

    def predict_proba(self, X: Any) -> Array:
        """Share the evidence in each image among the known classes. ``min_score`` plays no part.

        Parameters
        ----------
        X : images, as for `fit`

        Returns
        -------
        array of shape (n, classes)
            Each row sums to 1, in the order of ``classes_``.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> Recognizer().fit(shapes[:3], names[:3]).predict_proba(shapes[:1]).shape
        (1, 3)
        """
        return np.concatenate(list(self._map(self._probabilities, self._read(X), _CHUNK)))

    def recognize(self, X: Any) -> list[Match]:
        """Name the object in each image, and give its pose.

        Parameters
        ----------
        X : images, as for `fit`

        Returns
        -------
        list of Match
            There is one for each image. A bad sample gets a ``reason``, and the rest go on.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> (match,) = Recognizer().fit(shapes, names).recognize(shapes[:1])
        >>> match.label, round(match.scale, 2)
        ('arrow', 1.0)
        """
        return list(self.iter_recognize(X))

    def iter_recognize(self, X: Any) -> Iterator[Match]:
        """Yield the matches of `recognize` as they are ready.

        Parameters
        ----------
        X : images, as for `fit`, or a generator of them
            A generator is read only as far as is needed.

        Returns
        -------
        iterator of Match

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> next(Recognizer().fit(shapes, names).iter_recognize(iter(shapes))).label
        'arrow'
        """
        if not isinstance(X, Iterator):
            return chain.from_iterable(self._map(self._matches, self._read(X), _CHUNK))
        self._check_ready()
        size = _STREAMED_CHUNK if effective_n_jobs(self.n_jobs) > 1 else 1
        chunks = (self._read(items).portable() for items in _in_chunks(X, size))
        return chain.from_iterable(map_chunks(self._matches, chunks, self.n_jobs))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Measure the accuracy of `predict`.

        Parameters
        ----------
        X : images, as for `fit`
        y : array of shape (n,)
            The true labels. ``unknown_label`` is right only where ``y`` holds it.
        sample_weight : array of shape (n,) or None, default=None

        Returns
        -------
        float
            The share of right labels.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> Recognizer().fit(shapes, names).score(shapes, names)
        1.0
        """
        predicted, truth = self.predict(X), column_or_1d(np.asarray(y, object))
        if len(truth) != len(predicted):
            raise ValueError(f"X has {len(predicted)} samples, but y has {len(truth)} labels.")
        return float(np.average(predicted.astype(object) == truth, weights=sample_weight))

    def outline(self, example: int) -> list[Array]:
        """Trace an example's outlines. `Match.map` lays them over a query.

        Parameters
        ----------
        example : int
            The example's number, as in ``Match.example``.

        Returns
        -------
        list of arrays of shape (n, 2)
            The points are in the pixels of the example's image.

        Examples
        --------
        >>> from invrec import Recognizer, make_shapes
        >>> shapes, names = make_shapes()
        >>> Recognizer().fit(shapes, names).outline(0)[0].shape[1]
        2
        """
        check_is_fitted(self)
        contour = Contour.unpack(*self.examples_.extent(example))
        return [curve.moved(contour.to_image).path for curve in contour.curves]

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("group", self.group, VIEWING_GROUPS)
        check_flags(self, "mirror")
        check_number("max_rotation", self.max_rotation, 0, 180)
        if self.min_score is not None:
            check_number("min_score", self.min_score, 0, 1)
        if self.scale_range is not None:
            ends = np.asarray(self.scale_range)
            if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not 0 <= ends[0] < ends[1]:
                raise ValueError(
                    f"scale_range must be None, or (low, high) with 0 <= low < high; got {self.scale_range!r}"
                )

    def _allowed(self, *bends: Any) -> ViewsAllowed:
        """``bends`` are the degree and the two penalties of a flexible group."""
        scale_range = None if self.scale_range is None else (float(self.scale_range[0]), float(self.scale_range[1]))
        return ViewsAllowed(_make_group(self.group, *bends), self.mirror, self.max_rotation, scale_range)

    def _checked_labels(self, y: Any, count: int) -> Array:
        labels = column_or_1d(y, warn=True)
        if len(labels) != count:
            raise ValueError(f"X has {count} samples, but y has {len(labels)} labels.")
        assert_all_finite(labels, input_name="y")
        # scikit-learn's own check would warn that one example a class looks like regression.
        if labels.dtype.kind == "f" and (labels != np.round(labels)).any():
            raise ValueError("Unknown label type: y is continuous. Labels must be text or whole numbers.")
        if labels.dtype.kind == "O" and len({isinstance(label, str) for label in labels}) > 1:
            raise ValueError("Unknown label type: y mixes text with other values.")
        return labels

    def _packed(self, samples: Samples, total: int) -> Iterable[tuple[bytes, Array]]:
        """``total`` is the number of examples that the model will have."""
        # A clone holds the options alone, so workers are not sent an earlier fit.
        return chain.from_iterable(
            self._map(partial(all_samples, partial(clone(self)._pack_once, total)), samples, 256)
        )

    def _pack_once(self, total: int, item: Any) -> tuple[bytes, Array]:
        return (item.packed, item.to_image) if isinstance(item, Taken) else self._pack_among(total, item)

    def _pack_among(self, total: int, item: Any) -> tuple[bytes, Array]:
        return self._pack(item)

    def _pack(self, item: Any) -> tuple[bytes, Array]:
        cutout = self._prepare(item).with_colour()
        return cutout.pack(), cutout.to_image

    def _as_rgb(self, item: Any) -> Any:
        """One sample, with an array's channels in the order that the searches take."""
        return item

    def _prepare(self, item: Any) -> Any:
        return Cutout.of(item)

    def _build(self) -> None:
        raise NotImplementedError

    def _review(self, first: int) -> None:
        """Warn about the examples from ``first`` on."""

    def _decide(self, query: Any, with_pose: bool) -> Verdict:
        raise NotImplementedError

    def _decide_all(self, queries: Iterable[Any], with_pose: bool) -> Iterable[Verdict]:
        return (self._decide(query, with_pose) for query in queries)

    def _screen(self, samples: Samples) -> Array:
        """The classes that are plain without a search."""
        return np.full(len(samples), UNSURE)

    def _class_numbers(self, samples: Samples) -> Array:
        """-1 where nothing fits."""
        least = self.min_score or 0
        numbers = np.full(len(samples), UNSURE) if least else self._screen(samples)
        rows = np.flatnonzero(numbers == UNSURE).tolist()
        verdicts = self._decide_all(each_sample(self._prepare, samples, rows), least > 0)
        numbers[rows] = [v.classes[0] if len(v.classes) and v.scores[0] >= least else -1 for v in verdicts]
        return numbers

    def _probabilities(self, samples: Samples) -> Array:
        odds = np.full((len(samples), len(self.classes_)), 1e-12)
        for row, verdict in zip(odds, self._decide_all(each_sample(self._prepare, samples), True), strict=True):
            row[verdict.classes] += verdict.odds
        return odds / odds.sum(1, keepdims=True)

    def _matches(self, samples: Samples) -> list[Match]:
        try:
            with out_of_memory():
                return self._matches_together(samples)
        except BadInput as error:
            if len(samples) == 1:
                return [self._labelled(Verdict.of_bad_input(error))]
        return [match for one in samples.chunks(1) for match in self._matches(one)]

    def _matches_together(self, samples: Samples) -> list[Match]:
        failures = {}

        def queries() -> Iterator[Any]:
            for index, item in enumerate(samples.items):
                try:
                    yield self._prepare(item)
                except BadInput as error:
                    failures[index] = Verdict.of_bad_input(error)

        verdicts = iter(list(self._decide_all(queries(), True)))
        return [self._labelled(failures.get(index) or next(verdicts)) for index in range(len(samples))]

    def _labelled(self, verdict: Verdict) -> Match:
        """Name the verdict, unless its score is below ``min_score``."""
        match = self._named(verdict)
        if match.reason or match.score >= (self.min_score or 0):
            return match
        reason = f"nothing known fits: the best score, {match.score:.2f}, is below min_score={self.min_score}"
        ranking = ((match.label, match.score), *match.runners_up)[:_RUNNERS_UP]
        return Match(self.unknown_label, match.score, runners_up=ranking, reason=reason, doubtful=True)

    def _named(self, verdict: Verdict) -> Match:
        assert verdict.match is not None
        if not len(verdict.classes):
            return replace(verdict.match, label=self.unknown_label)
        label, *others = self.classes_[verdict.classes[: _RUNNERS_UP + 1]].tolist()
        runners_up = tuple(zip(others, verdict.scores[1:].tolist(), strict=False))
        known = {"label": label, "runners_up": runners_up, "doubtful": verdict.is_doubtful}
        if (example := verdict.match.example) is not None:
            symmetry = self._symmetry_within_limits(verdict.match)
            known |= {"_origin": self.examples_.origin(example), "symmetry": symmetry}
        return replace(verdict.match, **known)

    def _symmetry_within_limits(self, match: Match) -> int:
        """How many of the poses that look alike ``max_rotation`` allows. A round object keeps its 0."""
        if match.symmetry < 2 or self.max_rotation >= 180 or match.angle is None:
            return match.symmetry
        others = (match.angle + 360 * np.arange(1, match.symmetry) / match.symmetry + 180) % 360 - 180
        return 1 + int(np.count_nonzero(np.abs(others) <= self.max_rotation))

    def _take_examples(self, X: Any, y: Any, ignore: Any = None) -> None:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        samples, examples = self._read(X, reset=True), Examples()
        labels = self._checked_labels(y, len(samples))
        examples.extend(self._packed(masked(samples, ignore), len(samples)))
        self.classes_, examples.classes = np.unique(labels, return_inverse=True)
        self.examples_ = examples

    def _add_examples(self, X: Any, y: Any, ignore: Any = None) -> int:
        """Take in more examples, and return the number of the first."""
        samples = self._read(X)
        labels, first = self._checked_labels(y, len(samples)), len(self.examples_)
        if isinstance(labels[0], str) != isinstance(self.classes_[0], str):
            raise ValueError(f"The new label {labels[0]!r} and the known {self.classes_[0]!r} mix text with numbers.")
        merged = np.unique(np.concatenate([self.classes_[self.examples_.classes], labels]), return_inverse=True)
        self.examples_.extend(self._packed(masked(samples, ignore), first + len(samples)))
        self.classes_, self.examples_.classes = merged
        return first

    def _warn_of_twins(self, pairs: Iterable[tuple[int, int]]) -> None:
        numbers = sorted({tuple(sorted(self.examples_.classes[list(pair)].tolist())) for pair in pairs})
        if not numbers:
            return
        named = "; ".join(" and ".join(map(repr, self.classes_[list(pair)].tolist())) for pair in numbers[:10])
        more = f" (and {len(numbers) - 10} more pairs)" if len(numbers) > 10 else ""
        smaller = VIEWING_GROUPS[: VIEWING_GROUPS.index(self.group)]
        fixes = (
            [f"group={name!r}" for name in smaller[::-1]]
            + ["mirror=False"] * self.mirror
            + ["a smaller max_rotation"]
            + ["scale_range, under a fixed camera"] * (self.scale_range is None)
        )
        warnings.warn(
            f"These classes are one shape under the {self.group} group: {named}{more}. Try {' or '.join(fixes)}.",
            TwinClassesWarning,
            stacklevel=5,
        )

    def _export(self, learned: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in learned.items() if name != "examples_"} | {
            "examples": self.examples_.export()
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.examples_ = Examples.restore(state["examples"])
        self._rebuild(state)

    def _rebuild(self, state: dict[str, Any]) -> None:
        self._build()


def _in_chunks(items: Iterator[Any], size: int) -> Iterator[list[Any]]:
    while chunk := list(islice(items, size)):
        yield chunk


def masked(samples: Samples, ignore: Any) -> Samples:
    if ignore is None:
        return samples
    if isinstance(ignore, FILE_TYPES) or not hasattr(ignore, "__len__") or len(ignore) != len(samples):
        raise ValueError(f"ignore must be a list with a mask or None for each of the {len(samples)} samples of X.")
    pairs = zip(samples.items, ignore, strict=True)
    return replace(samples, items=[item if mask is None else Masked(item, mask) for item, mask in pairs])


def _make_group(name: str, degree: int = 3, quadratic_penalty: float = 1.0, cubic_penalty: float = 1.0) -> Group:
    check_choice("degree", degree, (2, 3))
    check_number("quadratic_penalty", quadratic_penalty, 0)
    check_number("cubic_penalty", cubic_penalty, 0)
    return Flexible(int(degree), quadratic_penalty, cubic_penalty) if name == "flexible" else GROUPS[name]
