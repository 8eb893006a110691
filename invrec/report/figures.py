"""Whole figures as PNG bytes. They use no global plotting state, and so need no screen."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from invrec.geometry.matrices import Array
from invrec.inspection.defects import Defect
from invrec.report.displays import SceneDisplay
from invrec.report.drawing import displayable
from invrec.search.result import Match


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return file.getvalue()


def scene_picture(model: Any, image: Any, matches: Sequence[Match], defects: Sequence[Defect] = ()) -> bytes:
    picture = displayable(image)
    size = np.array(picture.shape[1::-1]) / max(picture.shape) * np.clip(max(picture.shape) / 100, 6.4, 16)
    figure = Figure(figsize=tuple(np.maximum(size, 0.5)))
    SceneDisplay(picture, matches, [model.outline(match.example) for match in matches], defects).plot(
        figure.add_axes((0, 0, 1, 1))
    )
    return _png(figure)


def demo_picture(examples: Sequence[Array], scenes: Sequence[tuple[str, Any, Array, Sequence[Match]]]) -> bytes:
    """The examples in a row, above the scenes. Each of those is a title, a model, an image and what was found."""
    figure = Figure(figsize=(12.5, 5.6), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(1, 3.6), squeeze=False)[:, 0]
    top.suptitle("One example of each object")
    for ax, example in zip(top.subplots(1, len(examples)), examples, strict=True):
        ax.imshow(displayable(example))
        ax.set_axis_off()
    for ax, (title, model, scene, found) in zip(bottom.subplots(1, len(scenes)), scenes, strict=True):
        SceneDisplay(scene, found, [model.outline(match.example) for match in found]).plot(ax)
        ax.set_title(title)
    return _png(figure)
