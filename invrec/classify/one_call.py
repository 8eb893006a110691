"""Looking for an object in one call, with no model to keep."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from invrec.base.camera import Camera
from invrec.classify.recognizer import Recognizer
from invrec.io.sources import composed
from invrec.search.result import Match

_UNNAMED = "object"


def find(
    examples: Any,
    image: Any,
    *,
    region: ArrayLike | None = None,
    count: int | None = None,
    camera: Camera | None = None,
    **options: Any,
) -> list[Match]:
    """Every copy of the examples in one image, best first. For many images, fit a `Recognizer` once instead.

    Parameters
    ----------
    examples : an array, a path or a PIL image; or a mapping from labels to those
        A lone file's label is its name without the ending. Any other lone image is called "object".
    image : array, path or PIL image
    region, count, camera
        As for `Recognizer.find`.
    **options
        Those of `Recognizer`, such as ``group``, ``scale_range`` and ``bgr``.

    Returns
    -------
    list of Match

    Examples
    --------
    >>> import numpy as np
    >>> import invrec
    >>> part = invrec.make_shapes()[0][0]
    >>> (match,) = invrec.find(part, np.pad(part, ((30, 0), (70, 0))))
    >>> match.map([0, 0]).round()
    array([70., 30.])
    """
    if isinstance(examples, list | tuple):
        raise TypeError("examples must be one image, or a mapping from labels to images; got a list.")
    if not isinstance(examples, Mapping):
        examples = {composed(Path(examples).stem) if isinstance(examples, str | os.PathLike) else _UNNAMED: examples}
    model = Recognizer(**options).fit(list(examples.values()), list(examples))
    return model.find(image, region=region, count=count, camera=camera)
