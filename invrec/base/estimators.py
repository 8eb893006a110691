"""What all our estimators share: reading ``X``, and working through it in chunks."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from invrec.base.parallel import map_samples
from invrec.base.samples import FILE_TYPES, Samples, as_mass, read_image, read_samples
from invrec.errors import BadInput, check_number
from invrec.geometry.matrices import Array

Result = TypeVar("Result")
Stack = Array | list[Array]
"""Float32 images: one array where they are of one size."""

_CHUNK_PIXELS = 400_000  # of a chunk of samples, so that its arrays stay in the cache


class StateCodec(NamedTuple):
    export: Callable[[Any], dict[str, Any]]
    restore: Callable[[Any, dict[str, Any]], None]


STATE_CODEC: ContextVar[StateCodec | None] = ContextVar("STATE_CODEC", default=None)
"""Set while a model file is written or read, so that it holds none of our internals, wherever our estimators stand."""


class ImageEstimator(BaseEstimator):
    image_shape: tuple[int, ...] | None = None
    n_jobs: int | None
    _free_options: ClassVar[tuple[str, ...]] = ()
    """Those that take effect without a new fit, beside the two above."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _check_options(self) -> None:
        if self.n_jobs is not None:
            check_number("n_jobs", self.n_jobs, -1024, whole=True)
            if self.n_jobs == 0:
                raise ValueError("n_jobs must be None, a number of jobs, or -1 for every core; got 0")
        if self.image_shape is not None:
            if not isinstance(self.image_shape, tuple | list) or len(self.image_shape) not in (2, 3):
                raise ValueError(
                    f"image_shape must be (height, width) or (height, width, channels); got {self.image_shape!r}"
                )
            for side in self.image_shape:
                check_number("each side of image_shape", side, 1, whole=True)

    def _read(self, X: Any, *, reset: bool = False) -> Samples:
        """Only flat rows have a fixed number of features. Images may be of any size."""
        if not reset:
            self._check_ready()
        else:
            self._check_options()
            self.__dict__.pop("n_features_in_", None)
            self.__dict__.pop("feature_names_in_", None)
        samples = self._samples(X)
        if samples.row_width and (reset or hasattr(self, "n_features_in_")):
            shaped = X if hasattr(X, "columns") else np.empty((0, samples.row_width))
            validate_data(self, shaped, reset=reset, skip_check_array=True)
        return samples

    def _check_ready(self) -> None:
        """It must be fitted, and with the options that it has now."""
        check_is_fitted(self)
        fitted_with, free = getattr(self, "_fitted_with", {}), (*self._free_options, "n_jobs", "image_shape")
        changed = [name for name, value in fitted_with.items() if not _is_same(getattr(self, name, value), value)]
        if changed:
            self._check_options()
        if stale := [name for name in changed if name not in free]:
            warnings.warn(f"{', '.join(stale)} changed after fit, and needs a new fit to take effect.", stacklevel=4)

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        with self._changing():
            yield
        self._fitted_with = self.get_params(deep=False)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """A change that fails leaves the estimator as it was."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _saved_state(self) -> dict[str, Any] | None:
        """What a model file keeps beside the options; None before ``fit``."""
        learned = {name: value for name, value in vars(self).items() if name.endswith("_") and name[0] != "_"}
        return self._export(learned) if learned else None

    def _export(self, learned: dict[str, Any]) -> dict[str, Any]:
        return learned

    def _load_state(self, state: dict[str, Any]) -> None:
        with self._fitting():
            self._check_options()
            self.__dict__.update(
                {name: value for name, value in state.items() if name.endswith("_") and name[0] != "_"}
            )
            self._restore(state)

    def _restore(self, state: dict[str, Any]) -> None:
        """Rebuild what is not stored."""

    def __getstate__(self) -> dict[str, Any]:
        codec = STATE_CODEC.get()
        return super().__getstate__() if codec is None else codec.export(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (codec := STATE_CODEC.get()) is None:
            super().__setstate__(state)
        else:
            codec.restore(self, state)

    def _samples(self, X: Any) -> Samples:
        return read_samples(X, self.image_shape, (4, 3) if getattr(self, "keep_colour", False) else (1,))

    def _map(self, work: Callable[[Samples], Result], samples: Samples, most: int) -> Iterator[Result]:
        """``work`` on chunks of at most ``most`` samples, and fewer where they are large."""
        first = samples.items[0]
        pixels = (
            _CHUNK_PIXELS // 8 if isinstance(first, FILE_TYPES) else int(np.prod(getattr(first, "shape", (256, 256))))
        )
        return map_samples(work, samples, min(most, max(8, _CHUNK_PIXELS // max(pixels, 1))), self.n_jobs)


class ImageTransformer(TransformerMixin, ImageEstimator):
    """A transformer that treats each image by itself."""

    _needs_mass: ClassVar[bool] = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self._needs_mass
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the options and the first few images."""
        with self._fitting():
            self.n_features_out_ = self._fit(self._read(X, reset=True))
        return self

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> Array:
        """`fit`, then `transform`."""
        X = list(X) if isinstance(X, Iterator) else X
        return self.fit(X, y).transform(X, **options)

    def transform(self, X: Any) -> Array:
        """One float32 row a sample."""
        samples = self._read(X)
        return self._gather(self._map(self._rows, samples, 512), len(samples))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that `transform` returns."""
        check_is_fitted(self)
        if input_features is not None:
            known = getattr(self, "feature_names_in_", None)
            if known is not None and not np.array_equal(known, input_features):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(input_features) != getattr(self, "n_features_in_", len(input_features)):
                raise ValueError(f"input_features should have length equal to {self.n_features_in_}")
        prefix, named = type(self).__name__.lower(), self._named_columns()
        numbered = [f"{prefix}{column}" for column in range(self.n_features_out_ - len(named))]
        return np.array([*numbered, *(f"{prefix}_{name}" for name in named)], object)

    def _named_columns(self) -> tuple[str, ...]:
        """The names of the last columns."""
        return ()

    def _fit(self, samples: Samples) -> int:
        """Learn what there is to learn, and return the number of columns."""
        return self._rows(next(samples.chunks(4))).shape[1]

    def _rows(self, samples: Samples) -> Array:
        raise NotImplementedError

    def _gather(self, blocks: Iterator[Array], count: int) -> Array:
        rows, done = np.empty((count, self.n_features_out_), np.float32), 0
        for block in blocks:
            rows[done : done + len(block)] = block
            done += len(block)
        return rows

    def _masses(self, samples: Samples) -> Stack:
        """The images of a chunk as float32 planes."""
        items = samples.items
        if isinstance(items, np.ndarray) and items.ndim == 3 and items.dtype.kind in "buif" and items.size:
            with np.errstate(over="ignore"):
                stack = items.astype(np.float32, order="C")
            if items.dtype.kind in "bu" or (np.isfinite(stack).all() and (stack.min() >= 0 or not self._needs_mass)):
                return stack
        return list(each_sample(self._mass, samples))

    def _mass(self, item: Any) -> Array:
        mass = as_mass(read_image(item))
        if self._needs_mass and mass.min() < 0:
            raise BadInput(
                f"Negative values in data passed to {type(self).__name__}: pixels are mass on a zero background. "
                "Normalize before standardizing, or clip with np.maximum(X, 0)"
            )
        return mass


def _is_same(first: Any, second: Any) -> bool:
    return first is second or repr(first) == repr(second)


def all_samples(work: Callable[[Any], Result], samples: Samples) -> list[Result]:
    """`each_sample` as a list, which a worker can send back."""
    return list(each_sample(work, samples))


def each_sample(work: Callable[[Any], Result], samples: Samples, rows: list[int] | None = None) -> Iterator[Result]:
    """``work`` on each item, or on those in ``rows``, with its errors naming the sample."""
    for index in range(len(samples)) if rows is None else rows:
        try:
            yield work(samples.items[index])
        except BadInput as error:
            raise samples.blame(index, error.cause) from error.__cause__
