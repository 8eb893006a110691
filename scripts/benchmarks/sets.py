"""The scenes on which the search is checked and its weights are fitted, with the options that a user would give."""

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from invrec import Recognizer, load_dataset, load_image, make_shapes, make_views
from invrec.synthetic import as_photograph

from benchmarks import drawn
from benchmarks.common import grey, silhouettes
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
    """Each is an image and its list of (label, box). A lone object may have None for its box."""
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
        truth = self.scenes[number][1]
        if truth and truth[0][1] is None:
            return {row: match.label == truth[0][0] for row, match in enumerate(matches[:1])}
        reports = [(match.label, self._box(match), row) for row, match in enumerate(matches)]
        return dict(judged(reports, truth, self.needed[number]))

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


def _crops(options, examples, labels, paths, truth):
    """Each scene shows one object, whose place is not marked."""
    scenes = [(load_image(path), [(label, None)]) for path, label in zip(paths, truth, strict=True)]
    return Task(options, examples, labels, scenes)


def _sign_crops(data):
    paths, truth = load_dataset(data / "signs/crops")
    yield _crops(ROADSIDE, *annotated(data / "signs")[:2], paths[1::4], truth[1::4])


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


def _painted(options, data, hidden=0.0, bend=0.0, *, on_paper=False):
    """MPEG-7's silhouettes, painted on photographs. The examples are masks, or else photographs ``on_paper``."""
    rng, (shapes, labels) = np.random.default_rng(0), silhouettes(data, 60 if on_paper else 20)
    sources = [bent(each, bend, rng) for each in shapes] if bend else shapes
    views, names, _ = make_views(sources, labels, tilt=(0, 50), hidden=hidden, random_state=rng)
    if on_paper:
        shapes = [as_photograph(np.pad(each, 10) / 255, rng)[..., 1] for each in shapes]
    yield Task(options, shapes, labels, [painted_scene(each, views, names, rng) for each in _backgrounds(data)[::2]])


def _wrong_size(data):
    """Parts at one scale on photographs. Half are unknown, or are known at another size."""
    rng, (shapes, labels), scenes = np.random.default_rng(0), silhouettes(data, 60), []
    views = [
        np.pad(cv2.resize(each, None, fx=1.3, fy=1.3), 6) if n % 4 == 1 else np.pad(each, 26)
        for n, each in enumerate(shapes)
    ]
    for photograph in _backgrounds(data)[::3]:
        image, truth = painted_scene(photograph, views, labels, rng)
        scenes.append((image, [(label, box) for label, box in truth if label % 2 == 0]))
    known = labels[labels % 4 < 3]
    yield Task({"scale_range": (0.9, 1.1)}, [shapes[row] for row in known], known, scenes)


def _copies(options, data):
    """Pieces of photographs and screens, 16 to 90 pixels a side and round a corner, sought where they were cut."""
    rng = np.random.default_rng(0)
    screens = sorted(data.glob("screens/*/scenes/*")) + sorted(data.glob("schematics/scenes/*"))[:2]
    for image in _backgrounds(data)[::7] + [load_image(path)[:500, :700] for path in screens]:
        plane, boxes = grey(image[..., :3] if image.ndim == 3 else image), []
        for corner in rng.permutation(cv2.goodFeaturesToTrack(plane, 60, 0.05, 90)[:, 0]):
            size = np.exp(rng.uniform(np.log(16), np.log(90), 2)).astype(int)
            x0, y0, x1, y1 = box = np.r_[corner - size // 2, corner - size // 2 + size].astype(int)
            if min(x0, y0) >= 0 and x1 <= plane.shape[1] and y1 <= plane.shape[0] and plane[y0:y1, x0:x1].std() > 20:
                scores = cv2.matchTemplate(plane, plane[y0:y1, x0:x1], cv2.TM_CCOEFF_NORMED)
                scores[max(y0 - 4, 0) : y0 + 5, max(x0 - 4, 0) : x0 + 5] = 0
                boxes += [box] * bool(scores.max() < 0.85)
        if truth := [(label, np.float64(box)) for label, box in enumerate(boxes[:4])]:
            examples = [image[y0:y1, x0:x1] for x0, y0, x1, y1 in boxes[:4]]
            yield Task(options, examples, list(range(len(truth))), [(image, truth)], boxes_hold_crops=True)


def _small_parts(data):
    """Parts about 30 pixels long, on photographs."""
    rng, (shapes, labels) = np.random.default_rng(0), make_shapes()
    views, names, _ = make_views(shapes, labels, 3, tilt=(0, 30), size=48, random_state=rng)
    yield Task({}, shapes, labels, [painted_scene(each, views, names, rng) for each in _backgrounds(data)[1::3]])


def _tiny_icons(data):
    """Crops of icons 12 to 20 pixels long, on a panel beside a photograph in which chance offers many such fits."""
    rng, shapes = np.random.default_rng(0), silhouettes(data)[0]
    for number, photograph in enumerate(_backgrounds(data)[::4]):
        side, image = 12 + 2 * (number % 5), cv2.resize(photograph, (400, 300), interpolation=cv2.INTER_AREA)
        icons = [
            cv2.resize(shapes[row], (side, side), interpolation=cv2.INTER_AREA) for row in rng.choice(70, 3, False)
        ]
        examples, truth, image[:, :50] = [240 - np.pad(icon, 2) // 2 for icon in icons], [], 240
        for label, example in enumerate(examples):
            image[20 + 60 * label :, 10:][: side + 4, : side + 4] = example[..., None]
            truth.append((label, np.float64([10, 20, 14 + side, 24 + side]) + np.array([0, 60, 0, 60]) * label))
        yield Task(UPRIGHT, examples, [0, 1, 2], [(image, truth)], boxes_hold_crops=True)


def _bars(data):
    """Pointed bars on photographs, beside stripes of their colour that run on or end bluntly."""
    rng = np.random.default_rng(0)
    for photograph in _backgrounds(data)[2::4]:
        half, tip, colour = int(rng.integers(5, 10)), int(rng.integers(100, 120)), rng.integers(0, 256, 3).tolist()
        corners = np.array([(4, 68 - half), (tip, 68 - half), (132, 68), (tip, 68 + half), (4, 68 + half)])
        bar, image = cv2.fillPoly(np.zeros((136, 136), np.uint8), [corners], 255), cv2.resize(photograph, (640, 480))
        for y in (30, 460):
            cv2.rectangle(image, (int(rng.integers(-50, 100)), y - half), (600, y + half), colour, cv2.FILLED)
        view = make_views([bar], [0], tilt=(0, 30), random_state=rng)[0][0]
        yield Task({}, [bar], [0], [painted_scene(image, [view] * 3, [0] * 3, rng)])


def _on_paper(data):
    """Parts of many sizes on paper: sharp, blurred, over-exposed or glossy, and some touching. A third are unknown."""
    rng, (shapes, labels), scenes = np.random.default_rng(0), silhouettes(data, 40), []
    known = labels[labels % 3 > 0]
    for number in range(24):
        side, rows = (40, 64, 120)[number % 3], rng.choice(len(shapes), 6, replace=False)
        views = make_views([shapes[row] for row in rows], rows, tilt=(0, 45), size=side, random_state=rng)[0]
        step, cover, truth = round(side * (0.7 if number % 2 else 1)), np.zeros((3 * side, 4 * side)), []
        for place, (row, view) in enumerate(zip(rows, views, strict=True)):
            x, y = side // 2 + step * (place % 3), side // 2 + step * (place // 3)
            np.maximum(cover[y : y + side, x : x + side], view / 255, out=cover[y : y + side, x : x + side])
            left, top, width, height = cv2.boundingRect(np.uint8(view > 127))
            truth += [(row, np.float64([x + left, y + top, x + left + width, y + top + height]))] * (row in known)
        image = np.float32(as_photograph(cover, rng))
        gloss = 45 * cover[..., None] * (1 + np.sin(np.arange(4 * side) * 8 / side))[:, None]
        soft = cv2.GaussianBlur(image, (0, 0), side / 70)
        scenes.append((np.uint8((image, soft, 1.6 * soft, image + gloss)[number // 6].clip(0, 255)), truth))
    yield Task({}, [shapes[row] for row in known], known, scenes)


def _drawn(generator, options, count, data, *, is_rescaled=False, **more):
    if generator in (drawn.tiles, drawn.patterns, drawn.damaged):
        more["shapes"] = silhouettes(data)[0][:: 1 if generator is drawn.tiles else 3]
    generator = partial(drawn.rescaled, generator) if is_rescaled else generator
    for work in generator(np.random.default_rng(len(options) + is_rescaled), count, **more):
        yield Task(options, *work, boxes_hold_crops=generator is not drawn.damaged)


SETS = {
    "board": partial(_public, "board", FIXED_CAMERA),
    "cards": partial(_public, "cards", PROJECTIVE, every=3),
    "cartons": partial(_public, "cartons", PROJECTIVE),
    "diagrams": partial(_public, "diagrams", DRAWING),
    "factory": partial(_public, "factory", FIXED_CAMERA),
    "letters": partial(_public, "letters", {}),
    "logos": partial(_public, "logos", {}),
    "mahjong": partial(_public, "mahjong", {}, boxes_hold_crops=True),
    "music": partial(_public, "music", UPRIGHT),
    "needles": partial(_public, "needles", UPRIGHT, boxes_hold_crops=True),
    "needles, by default": partial(_public, "needles", {}, every=2, boxes_hold_crops=True),
    "placards": partial(_public, "placards", {}),
    "schematics": partial(_public, "schematics", DRAWING),
    "screens": partial(_public, "screens", UPRIGHT),
    "screws": partial(_public, "screws", FIXED_CAMERA),
    "shelves": partial(_public, "shelves", PROJECTIVE),
    "signs": partial(_public, "signs", ROADSIDE),
    "signs, cropped": _sign_crops,
    "trading_cards": partial(_public, "trading_cards", PROJECTIVE),
    "vials": partial(_trays, FIXED_CAMERA),
    "words": partial(_public, "words", UPRIGHT),
    "words, by default": partial(_public, "words", {}, every=2),
    "unknown cards": partial(_strangers, "cards", PROJECTIVE, every=4),
    "unknown signs": partial(_strangers, "signs", ROADSIDE, every=4),
    "unknown trading cards": partial(_strangers, "trading_cards", PROJECTIVE, every=2),
    "backgrounds": _nothing,
    "copies": partial(_copies, {}),
    "painted parts, one size": _wrong_size,
    "painted parts, small": _small_parts,
    "parts on paper": _on_paper,
    "painted parts": partial(_painted, PROJECTIVE),
    "painted bars": _bars,
    "tiny icons": _tiny_icons,
    "painted parts, bent": partial(_painted, {}, bend=0.025),
    "painted parts, from paper": partial(_painted, {}, on_paper=True),
    "painted parts, hidden": partial(_painted, PROJECTIVE | {"occlusion": True}, hidden=0.3),
    "drawn buttons": partial(_drawn, drawn.buttons, {}, 30),
    "drawn buttons, rescaled": partial(_drawn, drawn.buttons, {}, 12, is_rescaled=True),
    "drawn buttons, upright": partial(_drawn, drawn.buttons, UPRIGHT, 24),
    "drawn labels": partial(_drawn, drawn.words, {}, 3, are_printed=False),
    "drawn labels, rescaled": partial(_drawn, drawn.words, ROADSIDE, 6, is_rescaled=True, are_printed=False),
    "drawn labels, upright": partial(_drawn, drawn.words, UPRIGHT, 12, are_printed=False),
    "drawn print": partial(_drawn, drawn.words, {}, 2, are_printed=True),
    "drawn print, upright": partial(_drawn, drawn.words, UPRIGHT, 12, are_printed=True),
    "drawn damage": partial(_drawn, drawn.damaged, FIXED_CAMERA, 12),
    "drawn patterns": partial(_drawn, drawn.patterns, {}, 12),
    "drawn patterns, hidden": partial(_drawn, drawn.patterns, {"occlusion": True}, 4),
    "drawn specks": partial(_drawn, drawn.specks, {}, 8),
    "drawn tiles": partial(_drawn, drawn.tiles, {}, 6),
    "drawn tiles, rescaled": partial(_drawn, drawn.tiles, ROADSIDE, 6, is_rescaled=True),
    "drawn tiles, upright": partial(_drawn, drawn.tiles, UPRIGHT, 12),
}
"""Each takes the folder of the data, and yields its tasks."""
