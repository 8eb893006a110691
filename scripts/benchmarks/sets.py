"""The scenes on which the search is checked and its weights are fitted, with the options that a user would give."""

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from invrec import Recognizer, load_image, make_shapes, make_views

from benchmarks import drawn
from benchmarks.common import silhouettes
from benchmarks.photographs import NARROWEST_SIGN, annotated, box_under, judged
from benchmarks.varied import bent, painted_scene

FIXED_CAMERA = {"group": "similarity", "scale_range": (0.93, 1.07)}
UPRIGHT = {"group": "similarity", "scale_range": (0.95, 1.05), "max_rotation": 2}
DRAWING = {"scale_range": (0.7, 1.4), "mirror": True}
PROJECTIVE, ROADSIDE = {"group": "projective"}, {"max_rotation": 20}


@dataclass
class Task:
    """One model's examples, and the scenes that it searches."""

    options: dict
    examples: list
    labels: list
    scenes: list
    """Each is an image and its list of (label, box)."""
    needed: list | None = None
    """For each scene, which of its objects must be found. The others count neither way. By default, all must."""
    boxes_hold_crops: bool = False
    """Whether a true box holds the example's whole image, and not only its object."""

    def __post_init__(self):
        self.needed = self.needed or [np.ones(len(truth), bool) for _, truth in self.scenes]

    def fitted(self):
        return Recognizer(**self.options).fit(self.examples, self.labels)

    def marks(self, number, matches):
        """For the matches in one scene, best first: the positions of those that count, and whether each is right."""
        reports = [(match.label, self._box(match), row) for row, match in enumerate(matches)]
        return dict(judged(reports, self.scenes[number][1], self.needed[number]))

    def _box(self, match):
        if not self.boxes_hold_crops:
            return match.box
        corners = cv2.boxPoints(((0, 0), self.examples[match.example].shape[1::-1], 0))
        return box_under(np.float64(corners - corners.min(0))[:, None], match.pose)


def _public(name, options, data, every=1, **more):
    folder = data / name
    for part in [folder] if (folder / "boxes.csv").exists() else sorted(folder.iterdir()):
        examples, labels, scenes, needed = annotated(part, NARROWEST_SIGN * (name == "signs"))
        yield Task(options, examples, labels, scenes[::every], needed[::every], **more)


def _strangers(name, options, data, every):
    """The model knows half of the classes. A report on a member of the other half is false."""
    for task in _public(name, options, data, every):
        for known in (sorted(set(task.labels))[half::2] for half in (0, 1)):
            rows, scenes, needed = np.flatnonzero(np.isin(task.labels, known)), [], []
            for (image, truth), asked in zip(task.scenes, task.needed, strict=True):
                kept = [row for row, (label, _) in enumerate(truth) if label in known or not asked[row]]
                scenes.append((image, [truth[row] for row in kept]))
                needed.append(asked[kept])
            yield Task(options, [task.examples[n] for n in rows], [task.labels[n] for n in rows], scenes, needed)


def _trays(options, data):
    """Each tray is searched for one of its own vials."""
    (task,) = _public("vials", options, data)
    for example, label, scene in zip(task.examples, task.labels, task.scenes, strict=True):
        yield Task(options, [example], [label], [scene])


def _backgrounds(data):
    images = map(load_image, sorted((data / "backgrounds").glob("*.jpg")))
    return [cv2.cvtColor(each, cv2.COLOR_GRAY2RGB) if each.ndim == 2 else each for each in images]


def _nothing(data):
    scenes = [(image, []) for image in _backgrounds(data)]
    yield Task(PROJECTIVE, *make_shapes(), scenes[::2])
    yield Task(PROJECTIVE, *annotated(data / "cards")[:2], scenes[1::2])


def _painted(options, data, hidden=0.0, bend=0.0):
    """MPEG-7's silhouettes, painted on photographs."""
    rng, (shapes, labels) = np.random.default_rng(0), silhouettes(data)
    sources = [bent(each, bend, rng) for each in shapes] if bend else shapes
    views, names, _ = make_views(sources, labels, tilt=(0, 50), hidden=hidden, random_state=rng)
    yield Task(options, shapes, labels, [painted_scene(each, views, names, rng) for each in _backgrounds(data)[::2]])


def _drawn(generator, options, count, data, **more):
    if generator is drawn.tiles:
        more["shapes"] = silhouettes(data)[0]
    for work in generator(np.random.default_rng(len(options)), count, **more):
        yield Task(options, *work, boxes_hold_crops=True)


SETS = {
    "board": partial(_public, "board", FIXED_CAMERA),
    "cards": partial(_public, "cards", PROJECTIVE, every=3),
    "cartons": partial(_public, "cartons", PROJECTIVE),
    "diagrams": partial(_public, "diagrams", DRAWING),
    "factory": partial(_public, "factory", FIXED_CAMERA),
    "letters": partial(_public, "letters", {}, every=2),
    "logos": partial(_public, "logos", {}),
    "mahjong": partial(_public, "mahjong", {}, boxes_hold_crops=True),
    "music": partial(_public, "music", UPRIGHT),
    "needles": partial(_public, "needles", UPRIGHT, boxes_hold_crops=True),
    "placards": partial(_public, "placards", {}),
    "schematics": partial(_public, "schematics", DRAWING),
    "screens": partial(_public, "screens", UPRIGHT),
    "screws": partial(_public, "screws", FIXED_CAMERA),
    "shelves": partial(_public, "shelves", PROJECTIVE),
    "signs": partial(_public, "signs", ROADSIDE, every=2),
    "trading_cards": partial(_public, "trading_cards", PROJECTIVE),
    "vials": partial(_trays, FIXED_CAMERA),
    "words": partial(_public, "words", UPRIGHT),
    "unknown cards": partial(_strangers, "cards", PROJECTIVE, every=5),
    "unknown signs": partial(_strangers, "signs", ROADSIDE, every=4),
    "unknown trading cards": partial(_strangers, "trading_cards", PROJECTIVE, every=2),
    "backgrounds": _nothing,
    "painted parts": partial(_painted, PROJECTIVE),
    "painted parts, bent": partial(_painted, {}, bend=0.025),
    "painted parts, hidden": partial(_painted, PROJECTIVE | {"occlusion": True}, hidden=0.2),
    "drawn buttons": partial(_drawn, drawn.buttons, {}, 12),
    "drawn buttons, upright": partial(_drawn, drawn.buttons, UPRIGHT, 24),
    "drawn labels": partial(_drawn, drawn.words, {}, 3, are_printed=False),
    "drawn labels, upright": partial(_drawn, drawn.words, UPRIGHT, 12, are_printed=False),
    "drawn print": partial(_drawn, drawn.words, {}, 2, are_printed=True),
    "drawn print, upright": partial(_drawn, drawn.words, UPRIGHT, 12, are_printed=True),
    "drawn tiles": partial(_drawn, drawn.tiles, {}, 6),
    "drawn tiles, upright": partial(_drawn, drawn.tiles, UPRIGHT, 12),
}
"""Each takes the folder of the data, and yields its tasks."""
