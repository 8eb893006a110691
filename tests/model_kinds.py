"""One small model of each kind. Run this file to add a new format's models; never rewrite an old format's."""

import json
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import invrec
from invrec.foreground.printed import LARGE_CATALOGUE
from invrec.storage.models import FORMAT

from helpers import GREEN, NAMES, RED, SHAPES, card, glyphs, inked, placard, street

FOLDER = Path(__file__).parent / "models"
OBJECTS = SHAPES[:4], NAMES[:4]
MASK, BORDER = np.pad(np.ones((20, 30), bool), ((24, 24), (25, 25))), ((20, 20), (20, 20), (0, 0))


def waves():
    t = np.linspace(0, 2 * np.pi, 120)
    return [((3 + np.cos(k * t) + 0.4 * np.sin(2 * t)) * np.array([np.cos(t), np.sin(t)])).T for k in (3, 5)]


def kinds():
    """Each name's unfitted model, its training data and its queries."""
    views = list(invrec.make_views(*OBJECTS, size=96, random_state=0)[0])
    letters, asked = glyphs("24T", 4, 0), list(glyphs("24T", 1, 1)[0])
    prints = [placard("30")[::2, ::2], placard("50", (30, 60, 200))[::2, ::2], street(0, (80, 68))]
    crops = [np.where(each[..., 3:] > 127, each[..., :3], street(1, (68, 68))) for each in prints[:2]]
    covered = np.pad(np.where(MASK[..., None], 0, prints[2]), BORDER)
    marks = [[(name, (0, 0, 95, 95))] for name in OBJECTS[1]]
    cards = [card(number, (70, 100)) for number in range(LARGE_CATALOGUE + 1)]
    page = card(0, (280, 400))
    inks = [RED, GREEN]
    linear = make_pipeline(invrec.GradientFeatures(3), LogisticRegression(C=100))
    steps = (
        invrec.ForegroundExtractor(48),
        invrec.AffineNormalizer(16, rotation=None, contrast=True),
        invrec.GradientFeatures(3),
    )
    return {
        "template": (invrec.Recognizer(min_score=0.2, unknown_label="?"), OBJECTS, views),
        "occlusion": (invrec.Recognizer("projective", occlusion=True), OBJECTS, views),
        "prints": (invrec.Recognizer(max_rotation=30), (prints, ["30", "50", "cover"]), crops),
        "masked": (invrec.Recognizer(whole_examples=True, polarity="same"), (prints[2:], ["cover"], [MASK]), [covered]),
        "inspected": (invrec.Recognizer(whole_examples=True), {"X": [page], "y": ["page"], "good": [page]}, [page]),
        "calibrated": (invrec.Recognizer(), (*OBJECTS, views, marks), views),
        "catalogue": (
            invrec.Recognizer("projective"),
            (cards, range(len(cards))),
            [np.pad(card(n), BORDER) for n in (3, 99)],
        ),
        "flexible": (invrec.TemplateClassifier("flexible", degree=2), (SHAPES[:4], [4, 3, 2, 1]), views),
        "learned": (invrec.Recognizer(method="learned"), letters, asked),
        "inked": (invrec.Recognizer(method="learned"), inked("22", inks, 3, 0), inked("22", inks, 2, 1)[0]),
        "match": (invrec.MatchClassifier(linear), letters, asked),
        "curves": (invrec.CurveClassifier(), (waves(), np.array(["a", "b"], object)), [2 * w[:80] for w in waves()]),
        "pipeline": (make_pipeline(*steps, LogisticRegression(C=100)), letters, asked),
    }


def fitted(model, data):
    """Four items are examples and labels, and then scenes and boxes to calibrate on. A mapping has good parts."""
    if isinstance(data, dict):
        return model.fit(data["X"], data["y"]).learn_variation(data["good"])
    return model.fit(*data[:2]).calibrate(*data[2:]) if len(data) == 4 else model.fit(*data)


if __name__ == "__main__":
    folder = FOLDER / f"format-{FORMAT}"
    folder.mkdir(parents=True)
    expected = {}
    for name, (model, data, queries) in kinds().items():
        invrec.save_model(fitted(model, data), folder / f"{name}.invrec")
        np.savez_compressed(folder / f"{name}.npz", queries=queries)
        matches = model.recognize(queries) if hasattr(model, "recognize") else []
        expected[name] = {
            "labels": model.predict(queries).tolist(),
            "centres": [m.centre.round(2).tolist() for m in matches],
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
