"""Whole figures as PNG bytes. They use no global plotting state, and so need no screen."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from invrec.geometry.matrices import Array
from invrec.report.displays import MatchDisplay, SceneDisplay
from invrec.report.drawing import displayable
from invrec.search.result import Match


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # a script that the font lacks
        figure.savefig(file, format="png", dpi=100)
    return file.getvalue()


def scene_picture(model: Any, image: Any, matches: Sequence[Match]) -> bytes:
    picture = displayable(image)
    size = np.array(picture.shape[1::-1]) / max(picture.shape) * np.clip(max(picture.shape) / 100, 6.4, 16)
    figure = Figure(figsize=tuple(np.maximum(size, 0.5)))
    SceneDisplay(picture, matches, [model.outline(match.example) for match in matches]).plot(
        figure.add_axes((0, 0, 1, 1))
    )
    return _png(figure)


def demo_picture(
    model: Any, queries: Sequence[Array], examples: Sequence[Array], scene: Array, found: Sequence[Match]
) -> bytes:
    """For each query: itself, straightened into its example's frame, and with the outline over it. Then a scene."""
    figure = Figure(figsize=(12.5, 4.6), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    axes = left.subplots(3, len(queries), squeeze=False)
    for column, query, match in zip(axes.T, queries, model.recognize(queries), strict=True):
        column[0].imshow(query)
        if match.reason is None:
            column[1].imshow(displayable(match.straighten(query, examples[match.example].shape)))
            MatchDisplay(query, match, model.outline(match.example)).plot(column[2])
            column[2].title.set_fontsize(9)
    for ax in axes.ravel():
        ax.set_axis_on()
        ax.set(xticks=[], yticks=[], frame_on=False)
    for ax, name in zip(axes[:, 0], ("query", "normalized", "match"), strict=True):
        ax.set_ylabel(name)
    SceneDisplay(scene, found, [model.outline(match.example) for match in found]).plot(right.subplots())
    return _png(figure)
