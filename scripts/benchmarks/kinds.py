"""Other kinds of image: fixed cameras, screens, drawings, documents and logos, with no threshold set."""

import cv2
import numpy as np

from invrec import Recognizer

from benchmarks.common import table, timed
from benchmarks.photographs import annotated, judged, sift_passes

_FIXED_CAMERA = {"group": "similarity", "scale_range": (0.93, 1.07)}
_UPRIGHT = {"group": "similarity", "scale_range": (0.95, 1.05), "max_rotation": 2}
_OPTIONS = {
    "factory": _FIXED_CAMERA,
    "screws": _FIXED_CAMERA,
    "screens": _UPRIGHT,
    "music": _UPRIGHT,
    "diagrams": {"scale_range": (0.7, 1.4), "mirror": True},
    "letters": {},
    "logos": {},
    "placards": {},
}
_LEAST_CORRELATION = 0.6


def _match_template(examples, image):
    """Each example's local maxima of normalized correlation, best first."""
    found = []
    for number, example in enumerate(examples):
        scores = cv2.matchTemplate(_grey(image), _grey(example), cv2.TM_CCOEFF_NORMED)
        peaks = (scores > _LEAST_CORRELATION) & (scores == cv2.dilate(scores, np.ones(example.shape[:2], np.uint8)))
        height, width = example.shape[:2]
        found += [(number, np.array([x, y, x + width, y + height]), scores[y, x]) for y, x in np.argwhere(peaks)]
    return sorted(found, key=lambda each: -each[2])


def _grey(image):
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)


def _figures(folder, options, with_recipe):
    marks, seconds, present, unit = ([], []), [0, 0], 0, 0
    for part in [folder] if (folder / "boxes.csv").exists() else sorted(folder.iterdir()):
        examples, labels, scenes, needed = annotated(part)
        model = Recognizer(**options).fit(examples, labels)
        model.find(scenes[0][0])
        finders = [lambda image, model=model: [(match.example, match.box, match.score) for match in model.find(image)]]
        finders += [lambda image, examples=examples: _match_template(examples, image)] * with_recipe
        for (image, truth), asked in zip(scenes, needed, strict=True):
            present, unit = present + asked.sum(), unit + sift_passes([image])
            for column, find in enumerate(finders):
                found, took = timed(find, image)
                marks[column].extend(judged([(labels[n], box, score) for n, box, score in found], truth, asked))
                seconds[column] += took
    for column in range(1 + with_recipe):
        scores, right = np.reshape(marks[column], (-1, 2)).T
        least = 0
        if column:  # the recipe gets the threshold that suits it best, in hindsight
            least = max(set(scores), key=lambda t: right[scores >= t].sum() / (np.sum(scores >= t) + present))
        kept = right[scores >= least]
        yield f"{100 * kept.sum() / present:.0f} / {100 * kept.mean():.0f} ({seconds[column] / unit:.1f})"
    yield from [""] * (not with_recipe)


def kinds(options):
    rows = ((name, *_figures(options.data / name, each, each is _UPRIGHT)) for name, each in _OPTIONS.items())
    table(("Recall / precision, % (time)", "invrec", "`matchTemplate`"), rows)
