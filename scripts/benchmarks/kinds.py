"""Other kinds of image: fixed cameras, screens, drawings, documents and logos, with no threshold set."""

import cv2
import numpy as np

from invrec import Recognizer

from benchmarks.common import grey, table, timed
from benchmarks.photographs import annotated, figures, judged, marks_of, reports_of, sift_passes

FIXED_CAMERA = {"group": "similarity", "scale_range": (0.93, 1.07)}
UPRIGHT = {"group": "similarity", "scale_range": (0.95, 1.05), "max_rotation": 2}
OPTIONS = {
    "factory": FIXED_CAMERA,
    "screws": FIXED_CAMERA,
    "screens": UPRIGHT,
    "music": UPRIGHT,
    "diagrams": {"scale_range": (0.7, 1.4), "mirror": True},
    "letters": {},
    "logos": {},
    "placards": {},
}
_LEAST_CORRELATION = 0.6


def match_template(examples, image):
    """Each example's local maxima of normalized correlation, best first."""
    found = []
    for number, example in enumerate(examples):
        scores = cv2.matchTemplate(grey(image), grey(example), cv2.TM_CCOEFF_NORMED)
        peaks = (scores > _LEAST_CORRELATION) & (scores == cv2.dilate(scores, np.ones(example.shape[:2], np.uint8)))
        height, width = example.shape[:2]
        found += [(number, np.array([x, y, x + width, y + height]), scores[y, x]) for y, x in np.argwhere(peaks)]
    return sorted(found, key=lambda each: -each[2])


def _figures(folder, options, with_recipe):
    marks, seconds, present, unit = ([], []), [0, 0], 0, 0
    for part in [folder] if (folder / "boxes.csv").exists() else sorted(folder.iterdir()):
        examples, labels, scenes, needed = annotated(part)
        model = Recognizer(**options).fit(examples, labels)
        model.find(scenes[0][0])
        finders = [lambda image, model=model: [(match.example, match.box, match.score) for match in model.find(image)]]
        finders += [lambda image, examples=examples: match_template(examples, image)] * with_recipe
        for (image, truth), asked in zip(scenes, needed, strict=True):
            present, unit = present + asked.sum(), unit + sift_passes([image])
            for column, find in enumerate(finders):
                found, took = timed(find, image)
                marks[column].extend(judged([(labels[n], box, score) for n, box, score in found], truth, asked))
                seconds[column] += took
    for column in range(1 + with_recipe):
        yield f"{figures(marks[column], present, in_hindsight=column > 0)} ({seconds[column] / unit:.1f})"
    yield from [""] * (not with_recipe)


def kinds(options):
    rows = ((name, *_figures(options.data / name, each, each is UPRIGHT)) for name, each in OPTIONS.items())
    table(("Recall / precision, % (time)", "invrec", "`matchTemplate`"), rows)


def _calibrated(folder, options):
    """Each half of the scenes is searched by a model that was calibrated on the other."""
    examples, labels, scenes, needed = annotated(folder)
    marks = [], []
    for half in (0, 1):
        model, taught = Recognizer(**options).fit(examples, labels), scenes[1 - half :: 2]
        for column in marks:
            reports = (reports_of(model.find(image)) for image, _ in scenes[half::2])
            column.extend(marks_of(reports, scenes[half::2], needed[half::2]))
            if column is marks[0]:
                boxes = [[(label if label in labels else None, box) for label, box in truth] for _, truth in taught]
                model.calibrate([image for image, _ in taught], boxes)
    return len(scenes) // 2, *(figures(each, sum(map(np.sum, needed))) for each in marks)


def calibration(options):
    names = ("screws", "music", "diagrams", "placards", "logos")
    rows = ((name, *_calibrated(options.data / name, OPTIONS[name])) for name in names)
    table(("Recall / precision, %", "Scenes to learn from", "By default", "Calibrated"), rows)
