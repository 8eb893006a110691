"""Model files: a zip of a JSON manifest, plain arrays and, for other people's estimators, skops files."""

import io
import json
import os
import zipfile
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from invrec.errors import BadInput, check_unpacked, unreadable
from invrec.io.arrays import read_array
from invrec.io.atomic import replacing
from invrec.storage.migrations import present_name, with_present_modules

FORMAT = 2
_MANIFEST = "manifest.json"
_OUR_ESTIMATORS = (
    *("Recognizer", "TemplateClassifier", "MatchClassifier", "CurveClassifier", "ForegroundExtractor"),
    *(f"{kind}Normalizer" for kind in ("Similarity", "Affine", "Projective", "Constraint", "Curve", "Sphere")),
    *("GradientFeatures", "MomentInvariants", "HarmonicFeatures"),
)
# Beyond what skops itself trusts: parts of the usual classifiers that hold only data.
_TRUSTED = (
    "sklearn.calibration._CalibratedClassifier",
    "sklearn.calibration._SigmoidCalibration",
    "sklearn.metrics._dist_metrics.EuclideanDistance64",
    "sklearn.metrics._dist_metrics.ManhattanDistance64",
    "sklearn.neighbors._ball_tree.BallTree",
    "sklearn.neighbors._kd_tree.KDTree",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.neural_network._stochastic_optimizers.SGDOptimizer",
    "sklearn.tree._tree.Tree",
    "numpy.dtype",
)


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Save a fitted invrec estimator, or a pipeline. Whatever goes wrong, a file that was at ``path`` stays whole.

    Examples
    --------
    >>> from invrec import Recognizer, load_model, make_shapes, save_model
    >>> shapes, names = make_shapes()
    >>> save_model(Recognizer().fit(shapes, names), "parts.invrec")
    >>> load_model("parts.invrec").score(shapes, names)
    1.0
    """
    check_is_fitted(model)
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        manifest = {"format": FORMAT, "invrec": _package().__version__, "model": _encode(model, archive)}
        archive.writestr(_MANIFEST, json.dumps(manifest))


def load_model(path: str | os.PathLike[str], *, trusted: Iterable[str | type] = ()) -> Any:
    """Open a model file, without running any code from it.

    Parameters
    ----------
    path : path
    trusted : types, or their full names, default=()
        Classes and functions of your own that the model uses. Any other unknown one is refused, by name.

    Examples
    --------
    >>> from invrec import AffineNormalizer, load_model, make_shapes, save_model
    >>> save_model(AffineNormalizer(size=24).fit(make_shapes()[0]), "normalizer.invrec")
    >>> load_model("normalizer.invrec")
    AffineNormalizer(size=24)
    """
    name = os.fspath(path)
    names = [kind if isinstance(kind, str) else f"{kind.__module__}.{kind.__qualname__}" for kind in trusted]
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise unreadable(error, name) from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            check_unpacked(sum(entry.file_size for entry in archive.infolist()), name)
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise BadInput(
                    f"saved in format {manifest['format']} by a newer invrec; upgrade (this reads up to {FORMAT})"
                )
            return _decode(manifest["model"], archive, [*_TRUSTED, *map(present_name, names)])
    except BadInput as error:
        raise BadInput(error.cause, name) from None
    except Exception as error:  # damage can surface anywhere from unzipping to rebuilding
        raise BadInput(f"not an invrec model, or damaged ({type(error).__name__}: {error})", name) from error


def _package() -> Any:
    """Estimators are found by their public names, so that the files outlive any change of layout."""
    return import_module("invrec")


def _store(archive: zipfile.ZipFile, suffix: str, data: bytes) -> str:
    name = f"{len(archive.namelist())}.{suffix}"
    archive.writestr(name, data)
    return name


def _encode(value: Any, archive: zipfile.ZipFile) -> Any:
    def each(values: Iterable[Any]) -> list[Any]:
        return [_encode(item, archive) for item in values]

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is list or kind is tuple:
        return {kind.__name__: each(value)}
    if kind is dict and all(type(key) is str for key in value):
        return {"dict": dict(zip(value, each(value.values()), strict=True))}
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return {"objects": each(value.ravel()), "shape": value.shape}
    if isinstance(value, np.ndarray | np.generic):
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        return {"array" if isinstance(value, np.ndarray) else "scalar": _store(archive, "npy", buffer.getvalue())}
    if kind is Pipeline:
        return {"pipeline": _encode(value.steps, archive)}
    if kind.__name__ in _OUR_ESTIMATORS and kind is getattr(_package(), kind.__name__):
        options, state = each([value.get_params(deep=False), value._saved_state()])
        return {"estimator": kind.__name__, "options": options, "state": state}
    if "<" in getattr(value, "__qualname__", ""):
        raise ValueError(
            f"{value.__qualname__} cannot be saved: a model file holds no code. Define it at the top of a module."
        )
    import skops.io

    return {"skops": _store(archive, "skops", skops.io.dumps(value))}


def _decode(node: Any, archive: zipfile.ZipFile, trusted: list[str]) -> Any:
    def decode(child: Any) -> Any:
        return _decode(child, archive, trusted)

    match node:
        case None | bool() | int() | float() | str():
            return node
        case {"list": items}:
            return list(map(decode, items))
        case {"tuple": items}:
            return tuple(map(decode, items))
        case {"dict": items}:
            return {key: decode(item) for key, item in items.items()}
        case {"objects": items, "shape": shape}:
            return np.fromiter(map(decode, items), object, len(items)).reshape(shape)
        case {"array": name}:
            return read_array(archive, name)
        case {"scalar": name}:
            return read_array(archive, name)[()]
        case {"pipeline": steps}:
            return Pipeline(decode(steps))
        case {"estimator": name, "options": options, "state": state} if name in _OUR_ESTIMATORS:
            estimator = getattr(_package(), name)(**decode(options))
            estimator._load_state(decode(state))
            return estimator
        case {"skops": name}:
            return _load_skops(archive.read(name), trusted)
    raise ValueError(f"unknown entry {str(node)[:60]}")


def _load_skops(data: bytes, trusted: list[str]) -> Any:
    import skops.io

    with zipfile.ZipFile(io.BytesIO(data)) as inner:
        check_unpacked(sum(entry.file_size for entry in inner.infolist()), "")
    data = with_present_modules(data)
    ours = [f"{kind.__module__}.{kind.__name__}" for kind in (getattr(_package(), name) for name in _OUR_ESTIMATORS)]
    unknown = skops.io.get_untrusted_types(data=data)
    if refused := [name for name in unknown if name not in trusted + ours]:
        raise BadInput(f"it uses types that are not trusted. If you trust them, call load_model with trusted={refused}")
    return skops.io.loads(data, trusted=unknown)
