"""The index of a large catalogue of printed objects: for each a thumbnail's descriptor, and a few keypoints."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cv2
import numpy as np

from invrec.base.samples import luminance
from invrec.foreground.cutout import Cutout
from invrec.foreground.printed import is_printed
from invrec.geometry.matrices import Array, affine, rotation_matrix
from invrec.geometry.sampling import shrink, warp
from invrec.search.examples import Examples
from invrec.search.scene.channels import channels_of
from invrec.search.scene.propose import thumbnails
from invrec.search.scene.propose.inverted_file import DIMENSIONS, Vocabulary
from invrec.search.scene.propose.keypoints import keypoints_of
from invrec.search.tables import Columns, Table, has_layout
from invrec.search.view import hull_of, unit_frame


class Settings(NamedTuple):
    keypoints: int = 96  # Each example keeps this many keypoints, so a third of a card still has a few that match.
    keypoint_side: int = 160  # They are found at this many pixels a side, about as a photograph shows a card.
    vocabulary_examples: int = 256  # This many examples give a dozen descriptors for each cell.
    chunk: int = 64  # This many examples go to a worker at once.


SETTINGS = Settings()

Run = Callable[[Callable[[Any], Any], Iterable[Any], int], Iterable[Any]]
"""Maps a function over so many items, perhaps in parallel."""

VERSION = 1
"""Raise it when anything changes that is worked out from an example here."""

_OBJECTS: Columns = {
    "example": ("i8",),
    "square": ("f4", 3, 3),
    "descriptor": ("i1", thumbnails.LENGTH),
    "radius": ("f4",),
}
_KEYPOINT_COLUMNS: Columns = {"example": ("i4",), "code": ("i1", DIMENSIONS), "frame": ("f2", 4)}


@dataclass
class Catalogue:
    count: int = 0
    """This many examples have been looked at. Those that are not printed have no rows."""
    vocabulary: Vocabulary | None = None
    objects: Table | None = None
    """Each object has its square in unit coordinates, that square's descriptor, and its radius in pixels."""
    keypoints: Table | None = None
    """The keypoints lie cell by cell. A frame is x, y and the first column of a similarity."""
    starts: Array | None = None
    """Each cell's keypoints start at these rows."""

    def extend(self, examples: Examples, run: Run) -> None:
        """Take in the examples that are new."""
        if self.count == len(examples):
            return
        if self.vocabulary is None:
            some = np.unique(np.linspace(0, len(examples) - 1, SETTINGS.vocabulary_examples).astype(int))
            found = [_keypoints(each)[1] for number in some.tolist() if is_printed(each := _cutout(examples, number))]
            self.vocabulary = Vocabulary.of(np.concatenate([np.empty((0, 128), np.float32), *found]))
        starts = range(self.count, len(examples), SETTINGS.chunk)
        chunks = (
            (start, examples.take(list(range(start, min(start + SETTINGS.chunk, len(examples)))))) for start in starts
        )
        objects, keypoints, cells = zip(*run(partial(_described, self.vocabulary), chunks, len(starts)), strict=True)
        if self.objects and self.keypoints and self.starts is not None:
            old_cells = np.arange(len(self.starts) - 1, dtype=np.int16).repeat(np.diff(self.starts))
            objects, keypoints, cells = (self.objects, *objects), (self.keypoints, *keypoints), (old_cells, *cells)
        every = np.concatenate(cells)
        order = np.argsort(every, kind="stable")
        self.objects = {name: np.concatenate([each[name] for each in objects]) for name in _OBJECTS}
        self.keypoints = {name: np.concatenate([each[name] for each in keypoints])[order] for name in _KEYPOINT_COLUMNS}
        self.starts = np.r_[0, np.bincount(every, minlength=len(self.vocabulary.centres)).cumsum()].astype(np.int64)
        self.count = len(examples)

    def export(self) -> dict[str, Any]:
        assert self.vocabulary is not None
        return vars(self) | {"version": VERSION, "vocabulary": self.vocabulary._asdict()}

    @classmethod
    def restore(cls, state: dict[str, Any] | None, count: int) -> "Catalogue":
        """Restore a catalogue. One of another version, or one that points outside itself, is worked out again."""
        if not state or state["version"] != VERSION:
            return cls()
        own = cls(
            state["count"], Vocabulary(**state["vocabulary"]), state["objects"], state["keypoints"], state["starts"]
        )
        return own if own._is_sound(count) else cls()

    def _is_sound(self, count: int) -> bool:
        assert self.vocabulary is not None and self.objects and self.keypoints and self.starts is not None
        mean, axes, centres = self.vocabulary
        return (
            has_layout(self.objects, _OBJECTS)
            and has_layout(self.keypoints, _KEYPOINT_COLUMNS, may_be_mapped=True)
            and has_layout({"start": self.starts}, {"start": ("i8",)})
            and (mean.shape, axes.shape, centres.shape)
            == ((128,), (128, DIMENSIONS), (len(self.starts) - 1, DIMENSIONS))
            and bool((np.diff(np.r_[0, self.starts, len(self.keypoints["code"])]) >= 0).all())
            and bool((np.diff(np.r_[-1, self.objects["example"], self.count, count + 1]) > 0).all())
        )


def _cutout(examples: Examples, number: int) -> Cutout:
    return examples.cutout(number, with_colour=True)


def _described(vocabulary: Vocabulary, chunk: tuple[int, Examples]) -> tuple[Table, Table, Array]:
    first, examples = chunk
    objects, keypoints = (
        {name: [np.empty((0, *shape), kind)] for name, (kind, *shape) in columns.items()}
        for columns in (_OBJECTS, _KEYPOINT_COLUMNS)
    )
    for number in range(len(examples)):
        if not is_printed(cutout := _cutout(examples, number)):
            continue
        unit, square = unit_frame(cutout.cover), _square(cutout)
        frames, descriptors = _keypoints(cutout)
        frames = np.linalg.solve(unit, frames)
        thumbnail = channels_of(
            warp(_picture(cutout), square @ thumbnails.WINDOW, (thumbnails.SIDE,) * 2, repeat_border=True), (0, 255)
        )
        thumbnail = thumbnail[..., :3] if thumbnail.shape[2] > 1 else np.pad(thumbnail, ((0, 0), (0, 0), (0, 2)))
        objects["example"].append(np.array([first + number]))
        objects["square"].append(np.linalg.solve(unit, square)[None])
        objects["descriptor"].append(thumbnails.stored(thumbnails.descriptors_of(thumbnail[None])))
        objects["radius"].append(np.sqrt(np.abs(np.linalg.det(cutout.to_image @ unit)))[None])
        keypoints["example"].append(np.full(len(frames), first + number))
        keypoints["code"].append(vocabulary.codes(descriptors))
        keypoints["frame"].append(np.hstack([frames[:, :2, 2], frames[:, :2, 0]]))
    own, points = (
        {name: np.concatenate(parts).astype(parts[0].dtype) for name, parts in each.items()}
        for each in (objects, keypoints)
    )
    return own, points, vocabulary.cells(points["code"])[:, 0].astype(np.int16)


def _picture(cutout: Cutout) -> Array:
    assert cutout.texture is not None
    return cutout.texture if cutout.colour is None else cutout.colour


def _square(cutout: Cutout) -> Array:
    """Return the matrix from the square of side 2 to the cutout's smallest rectangle, with the least rotation."""
    centre, sides, degrees = cv2.minAreaRect(hull_of(cutout.cover).astype(np.float32))
    quarters = round(degrees / 90)
    return affine(rotation_matrix(np.radians(degrees - 90 * quarters))[:2, :2] * np.roll(sides, quarters) / 2, centre)


def _keypoints(cutout: Cutout) -> tuple[Array, Array]:
    """Their frames in the cutout's pixels, and their descriptors."""
    brightness, to_cutout = shrink(luminance(_picture(cutout)), SETTINGS.keypoint_side)
    shown = cutout.cover if cutout.ignored is None else cv2.subtract(cutout.cover, cutout.ignored)
    found = keypoints_of(
        brightness, SETTINGS.keypoints, (shrink(shown, SETTINGS.keypoint_side)[0] > 250).view(np.uint8)
    )
    return to_cutout @ found.frames, found.descriptors
