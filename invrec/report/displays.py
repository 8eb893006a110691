"""Plots in the style of scikit-learn's displays. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any, Self

import cv2
import numpy as np
from scipy.spatial import KDTree

from invrec.foreground.cutout import Cutout
from invrec.geometry.matrices import Array, pixel_grid, project
from invrec.inspection.defects import Defect, Inspection
from invrec.report.drawing import DEFECT_COLOUR, are_crowded, displayable, inspection_panels
from invrec.report.fonts import drawable
from invrec.search.outlines.contour import Contour
from invrec.search.result import Match

_SEEN, _HIDDEN = "#ff5a1f", "#00b3e6"
_LINES_OF_TEXT = 40  # About so many captions fit above each other along an image's longer side.
_DEFECT_MARGIN = 4  # Pixels between a defect and its box, so that the box hides nothing.
_COLOURS = ("#e6194b", "#00a651", "#f58231", "#b03ae0", "#0095d9", "#c9a400")


class _Display:
    """After `plot`, ``ax_`` and ``figure_`` hold what was drawn on."""

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots()[1]
        self.ax_, self.figure_ = ax, ax.figure
        ax.imshow(self._picture())
        ax.set_autoscale_on(False)
        ax.set_axis_off()
        self._draw(ax)
        return self

    def _picture(self) -> Array:
        raise NotImplementedError

    def _draw(self, ax: Any) -> None:
        """Whatever goes on top of the image."""


class _OverImage(_Display):
    image: Any

    def _picture(self) -> Array:
        return displayable(self.image)


class NormalizationDisplay(_Display):
    """Originals in one row, and their normalized images below them.

    Examples
    --------
    >>> from invrec import AffineNormalizer, NormalizationDisplay, make_shapes
    >>> shapes = make_shapes()[0][:5]
    >>> display = NormalizationDisplay.from_estimator(AffineNormalizer().fit(shapes), shapes)
    >>> len(display.normalized)
    5
    """

    def __init__(self, originals: Sequence[Any], normalized: Sequence[Array]) -> None:
        self.originals, self.normalized = originals, normalized

    @classmethod
    def from_estimator(cls, normalizer: Any, X: Any, *, ax: Any = None) -> Self:
        """For a fitted image normalizer, or a pipeline that ends in one."""
        steps = [step for _, step in getattr(normalizer, "steps", [("", normalizer)])]
        size, rows = steps[-1].size, np.asarray(normalizer.transform(X))
        images = rows[:, : rows.shape[1] - len(steps[-1]._named_columns())]
        images = images.reshape(len(rows), size, *((size, 3) if getattr(steps[-1], "keep_colour", False) else (-1,)))
        return cls(list(steps[0]._samples(X).items), list(images)).plot(ax)

    def _picture(self) -> Array:
        return np.vstack([np.hstack([_cell(image) for image in row]) for row in (self.originals, self.normalized)])


def _cell(item: Any, side: int = 128) -> Array:
    image, cell = displayable(item), np.full((side + 4, side + 4, 3), 255, np.uint8)
    height, width = (max(1, n * side // max(image.shape[:2])) for n in image.shape[:2])
    method = cv2.INTER_AREA if height < len(image) else cv2.INTER_NEAREST
    cell[2 : 2 + height, 2 : 2 + width] = cv2.resize(image, (width, height), interpolation=method)
    return cell


class FrameDisplay(_OverImage):
    """A frame drawn on its image: the window of the normalized image, with its x axis orange and its y axis blue.

    Examples
    --------
    >>> from invrec import AffineNormalizer, FrameDisplay, make_shapes
    >>> shapes = make_shapes()[0]
    >>> len(FrameDisplay.from_estimator(AffineNormalizer().fit(shapes), shapes[0]).ax_.lines)
    3
    """

    def __init__(self, image: Any, frame: Any, size: int) -> None:
        self.image, self.frame, self.size = image, frame, size

    @classmethod
    def from_estimator(cls, normalizer: Any, image: Any, *, ax: Any = None) -> Self:
        """For a fitted planar normalizer."""
        return cls(image, normalizer.frames([image])[0], normalizer.size).plot(ax)

    def _draw(self, ax: Any) -> None:
        window, across, down = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)], [(0.5, 0.5), (1, 0.5)], [(0.5, 0.5), (0.5, 1)]
        for corners, colour in ((window, "#9a9a9a"), (across, _SEEN), (down, _HIDDEN)):
            ax.plot(*project(np.asarray(self.frame), np.array(corners) * self.size - 0.5).T, color=colour)


def _caption(match: Match) -> tuple[str, dict[str, Any]]:
    """The text, and Matplotlib's options for it."""
    from matplotlib.font_manager import FontProperties

    name, font = drawable("no match" if match.reason else match.label)
    text = name if match.reason else f"{name} ({match.score:.2f})"
    return text, {"fontproperties": FontProperties(fname=font), "parse_math": False}


class MatchDisplay(_OverImage):
    """The example's outline laid over the query. Where the object is partly hidden, the hidden arcs are dashed blue.

    Examples
    --------
    >>> from invrec import MatchDisplay, Recognizer, make_shapes, make_views
    >>> shapes, names = make_shapes()
    >>> view = make_views(shapes, names, random_state=0)[0][0]
    >>> MatchDisplay.from_estimator(Recognizer().fit(shapes, names), view).ax_.get_title()
    'arrow (...)'
    """

    def __init__(self, image: Any, match: Match, outline: Sequence[Array]) -> None:
        self.image, self.match, self.outline = image, match, outline

    @classmethod
    def from_estimator(cls, model: Any, image: Any, *, ax: Any = None) -> Self:
        """For a fitted `Recognizer` or classifier."""
        (match,) = model.recognize([image])
        return cls(model._as_rgb(image), match, [] if match.reason else model.outline(match.example)).plot(ax)

    def _draw(self, ax: Any) -> None:
        text, options = _caption(self.match)
        ax.set_title(text, **options)
        curves = [self.match.map(curve) for curve in self.outline]
        for curve, seen in zip(curves, self._seen(curves), strict=True):
            ax.plot(*np.where(seen[:, None], curve, np.nan).T, color=_SEEN)
            if not seen.all():
                ax.plot(*np.where(seen[:, None], np.nan, curve).T, color=_HIDDEN, linestyle="--")

    def _seen(self, curves: list[Array]) -> list[Array]:
        if self.match.visible == 1 or not curves:
            return [np.ones(len(curve), bool) for curve in curves]
        if self.match._seen:
            places, are_seen = self.match._seen
            return [are_seen[KDTree(places).query(curve)[1]] for curve in curves]
        contour = Contour.of_cutout(Cutout.of(self.image))
        tree = KDTree(project(contour.to_image, np.concatenate([curve.points for curve in contour.curves])))
        return [tree.query(curve)[0] < 1.5 * contour.to_image[0, 0] for curve in curves]


class WarpDisplay(MatchDisplay):
    """A match's whole warp, as a square grid on the example carried into the query.

    Examples
    --------
    >>> from invrec import Recognizer, WarpDisplay, make_shapes, make_views
    >>> shapes, names = make_shapes()
    >>> view = make_views(shapes[:1], names[:1], group="flexible", random_state=0)[0][0]
    >>> WarpDisplay.from_estimator(Recognizer("flexible").fit(shapes[:3], names[:3]), view).match.label
    'arrow'
    """

    def _draw(self, ax: Any) -> None:
        if self.outline:
            points = np.concatenate(list(self.outline))
            nodes = points.min(0) + pixel_grid(33, 33).T / 32 * np.ptp(points, axis=0)
            mapped = self.match.map(nodes)
            reached = (
                np.abs(self.match._known_warp().backward(mapped) - nodes).max(1) < 0.5
            )  # corners may lie past a fold
            grid = np.where(reached[:, None], mapped, np.nan).reshape(33, 33, 2)
            for line in (*grid[::4], *grid.swapaxes(0, 1)[::4]):
                ax.plot(*line.T, color=_HIDDEN, linewidth=0.8)
        super()._draw(ax)


class SceneDisplay(_OverImage):
    """An image with everything that was found in it outlined and named.

    Examples
    --------
    >>> from invrec import Recognizer, SceneDisplay, make_shapes
    >>> shapes, names = make_shapes()
    >>> display = SceneDisplay.from_estimator(Recognizer().fit(shapes, names), np.hstack(shapes[2:4]))
    >>> sorted(match.label for match in display.matches)
    ['bolt', 'bracket']
    """

    def __init__(
        self, image: Any, matches: Sequence[Match], outlines: Sequence[Sequence[Array]], defects: Sequence[Defect] = ()
    ) -> None:
        self.image, self.matches, self.outlines, self.defects = image, matches, outlines, defects

    @classmethod
    def from_estimator(cls, model: Any, image: Any, *, ax: Any = None) -> Self:
        """For a fitted `Recognizer`."""
        matches = model.find(image)
        return cls(model._as_rgb(image), matches, [model.outline(match.example) for match in matches]).plot(ax)

    def _draw(self, ax: Any) -> None:
        outlines = [list(map(match.map, outline)) for match, outline in zip(self.matches, self.outlines, strict=True)]
        places = [(curves[0][:, 0].mean(), max(curves[0][:, 1].min() - 4, 12)) for curves in outlines]
        captions, side = list(map(_caption, self.matches)), np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1).max()
        is_crowded = are_crowded(places, [text for text, _ in captions], side / _LINES_OF_TEXT)
        for number, (curves, place, (text, options)) in enumerate(zip(outlines, places, captions, strict=True)):
            colour = _COLOURS[number % len(_COLOURS)]
            for curve in curves:
                ax.plot(*curve.T, color=colour, linewidth=1.5)
            if not is_crowded[number]:
                box = {"facecolor": colour, "edgecolor": "none", "pad": 1.5}
                ax.text(*place, text, **options, color="white", bbox=box, ha="center", va="bottom", size=9)
        for defect in self.defects:
            (left, top), (right, bottom) = defect.box[:2] - _DEFECT_MARGIN, defect.box[2:] + _DEFECT_MARGIN
            ax.plot(
                [left, right, right, left, left], [top, top, bottom, bottom, top], color=np.divide(DEFECT_COLOUR, 255)
            )


class InspectionDisplay(_Display):
    """An example, the straightened part and their difference, side by side. The title counts the defects.

    Examples
    --------
    >>> from invrec import InspectionDisplay, Recognizer, make_shapes
    >>> shapes, names = make_shapes()
    >>> InspectionDisplay.from_estimator(Recognizer().fit(shapes, names), shapes[0]).ax_.get_title()
    'Defects: 0'
    """

    def __init__(self, inspection: Inspection) -> None:
        self.inspection = inspection

    @classmethod
    def from_estimator(cls, model: Any, image: Any, match: Match | None = None, *, ax: Any = None) -> Self:
        """For a fitted `Recognizer`. Without a ``match``, the best one in the image is inspected."""
        for each in [match] if match else model.find(image, count=1):
            return cls(model.inspect(image, each)).plot(ax)
        raise ValueError("The image holds no known object to inspect.")

    def _picture(self) -> Array:
        gap = ((0, 0), (2, 2), (0, 0))
        return np.hstack([np.pad(each, gap, constant_values=255) for each in inspection_panels(self.inspection)])

    def _draw(self, ax: Any) -> None:
        ax.set_title(f"Defects: {len(self.inspection.defects)}")
