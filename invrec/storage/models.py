"""Model files: a zip of a JSON manifest, plain arrays and, for other people's estimators, skops files."""

import json
import os
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

from sklearn.utils.validation import check_is_fitted

from invrec.errors import MAX_MODEL_BYTES, BadInput, check_unpacked, reading
from invrec.io.arrays import can_be_mapped
from invrec.io.atomic import replacing
from invrec.storage.estimators import public
from invrec.storage.tree import Reader, Writer

FORMAT = 4
_MANIFEST = "manifest.json"


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Save a fitted invrec estimator, or a pipeline. Whatever goes wrong, a file that was at ``path`` stays whole.

    A model that could not be opened again, such as one with a lambda in it, is refused. If it will need
    ``trusted=`` to open, a warning names the types.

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
        writer = Writer(archive)
        manifest = {"format": FORMAT, "invrec": public("__version__"), "model": writer.encode(model)}
        archive.writestr(_MANIFEST, json.dumps(manifest))
    if writer.untrusted:
        warnings.warn(
            f"To open {os.fspath(path)}, call load_model with trusted={sorted(writer.untrusted)}", stacklevel=2
        )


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
    names = {kind if isinstance(kind, str) else f"{kind.__module__}.{kind.__qualname__}" for kind in trusted}
    with reading(name):
        file = open(path, "rb")  # noqa: SIM115
    try:
        with file, zipfile.ZipFile(file) as archive:
            if (size := os.fstat(file.fileno()).st_size) > MAX_MODEL_BYTES:
                raise BadInput(f"{size:,} bytes is past the limit of {MAX_MODEL_BYTES:,} for a model")
            check_unpacked(sum(entry.file_size for entry in archive.infolist() if not can_be_mapped(entry)), name)
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise BadInput(
                    f"saved in format {manifest['format']} by a newer invrec; upgrade (this reads up to {FORMAT})"
                )
            return Reader(archive, manifest["format"], names).decode(manifest["model"])
    except BadInput as error:
        raise BadInput(error.cause, name) from None
    except Exception as error:  # damage can surface anywhere from unzipping to rebuilding
        raise BadInput(f"not an invrec model, or damaged ({type(error).__name__}: {error})", name) from error


def is_model_file(path: str | os.PathLike[str]) -> bool:
    """Whether it looks like one, and not like a zipped data set."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return _MANIFEST in archive.namelist() and archive.read(_MANIFEST).startswith(b'{"format": ')
