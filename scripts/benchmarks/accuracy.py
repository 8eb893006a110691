"""What invrec reaches by itself."""

import cv2
import numpy as np
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import invrec
from invrec import Recognizer, load_dataset, make_views

from benchmarks.common import percent, silhouettes, split, table, timed


def _pose_error(shape, found, true):
    points = np.argwhere(shape)[None, ::7, ::-1].astype(float)
    return np.linalg.norm(
        cv2.perspectiveTransform(points, found) - cv2.perspectiveTransform(points, true), axis=2
    ).mean()


def _contour(image):
    return max(cv2.findContours(np.uint8(image > 127), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0], key=len)


def objects(options):
    shapes, y = silhouettes(options.data)
    views, known = make_views(shapes, y, random_state=0)[0], list(map(_contour, shapes))

    def loops():
        return [
            cv2.matchShapes(seen, each, cv2.CONTOURS_MATCH_I1, 0) for seen in map(_contour, views) for each in known
        ]

    unit = min(timed(loops)[1] for _ in range(5)) / len(y)
    print(f"A matchShapes loop takes {1000 * unit:.2f} ms a query.\n")
    cases = [("affine", {}, {}), ("affine, photographed", {}, {"photograph": True})]
    cases += [(group, {"group": group}, {"group": group}) for group in ("projective", "flexible")]
    cases += [(f"{share:.0%} hidden", {"occlusion": True}, {"hidden": share}) for share in (0, 0.2, 0.35, 0.5)]

    cases += [
        ("50% hidden, projective", {"occlusion": True, "group": "projective"}, {"hidden": 0.5, "group": "projective"})
    ]

    def row(name, model_options, view_options):
        model = Recognizer(**model_options).fit(shapes, y)
        views, truth, poses = make_views(shapes, y, 3, tilt=(30, 60), random_state=options.seed, **view_options)
        for ask in (model.predict, model.recognize):  # Either may build an index on first use.
            ask(views)
        (labels, naming), (matches, posing) = timed(model.predict, views), timed(model.recognize, views)
        errors = [
            _pose_error(shapes[t], m.pose, p) for m, t, p in zip(matches, truth, poses, strict=True) if m.label == t
        ]
        error = "" if name == "flexible" else f"{np.median(errors):.2f}"
        return (
            name,
            percent(labels == truth),
            error,
            *(f"{seconds / len(views) / unit:.1f}" for seconds in (naming, posing)),
        )

    table(
        ("Views", "Right, %", "Median pose error, px", "`predict`, loops", "`recognize`, loops"),
        (row(*c) for c in cases),
    )


def curves(options):
    shapes, y = silhouettes(options.data)
    model = invrec.CurveClassifier(input="images").fit(shapes, y).set_params(input="curves", closed=False)
    views, truth, _ = make_views(shapes, y, 2, tilt=(30, 60), random_state=options.seed)
    whole = Recognizer(method="template").fit(views, np.zeros(len(views)))
    outlines, rng = [whole.outline(number)[0][:-1] for number in range(len(views))], np.random.default_rng(options.seed)

    def row(share):
        arcs = [np.roll(outline, rng.integers(len(outline)), 0)[: round(share * len(outline))] for outline in outlines]
        labels = model.predict(arcs)
        refused = np.array([label is None for label in labels])
        return f"{share:.0%}", percent(labels == truth), percent(refused), percent(~refused & (labels != truth))

    table(("Outline kept", "Right, %", "Refused, %", "Wrong, %"), map(row, (0.75, 0.5, 0.35, 0.25, 0.15)))


def handwriting(options):
    X, _ = load_dataset(options.data / "omniglot" / "images_background_small1.zip")
    alphabets = np.array([str(file).split("/")[-3] for file in X])[::20]
    rng, runs = np.random.default_rng(options.seed), []
    for alphabet in np.unique(alphabets).repeat(3):
        characters = rng.permutation(np.flatnonzero(alphabets == alphabet))[:20]
        runs.append([[X[20 * character + writer] for character in characters] for writer in rng.permutation(20)[:2]])

    def row(group):
        model = Recognizer(group, max_rotation=30)
        return group, percent([model.fit(known, range(20)).score(asked, range(20)) for known, asked in runs])

    table(("Group", "Right, %"), map(row, ("affine", "flexible")))


def _calibration_error(probabilities, right):
    """The mean gap between confidence and accuracy, over ten bins of confidence."""
    confidence = probabilities.max(1)
    return np.abs(np.bincount((confidence * 9.999).astype(int), confidence - right)).sum() / len(right)


def search(options):
    X, y = (part[:10_000] for part in load_dataset(options.data / "mnist"))
    test = [part[:1000] for part in load_dataset(options.data / "mnist" / "t10k-images-idx3-ubyte.gz")]

    def svm():
        return make_pipeline(invrec.GradientFeatures(), PCA(80, random_state=0), SVC(C=10))

    plain = make_pipeline(invrec.AffineNormalizer(rotation=None), svm()).fit(X, y)

    def row(name, model, **view_options):
        views, truth, _ = make_views(*test, size=48, random_state=options.seed, **view_options)
        probabilities = model.predict_proba(views)
        merged = np.array([*range(9), 6 if model.max_rotation == 180 else 9])
        right = merged[probabilities.argmax(1)] == merged[truth]
        error = _calibration_error(probabilities @ np.eye(10)[merged], right)
        return name, percent(merged[plain.predict(views)] == merged[truth]), percent(right), f"{error:.3f}"

    perspective = {"group": "projective", "max_rotation": 20, "tilt": (20, 50)}
    rows = [
        row(
            "SVM, in perspective", invrec.MatchClassifier(svm(), "projective", max_rotation=30).fit(X, y), **perspective
        ),
        row("SVM, at any turn (6 and 9 as one)", invrec.MatchClassifier(svm()).fit(X, y), tilt=(0, 35)),
    ]
    table(("Classifier and views", "Without the search, %", "With it, %", "Calibration error"), rows)
    leaves, species = load_dataset(options.data / "leafsnap")
    known, asked = split(species, 15, 25, options.seed)
    model = Recognizer("similarity", mirror=True).fit([leaves[i] for i in known], species[known])
    probabilities = model.predict_proba([leaves[i] for i in asked])
    right = model.classes_[probabilities.argmax(1)] == species[asked]
    error = _calibration_error(probabilities, right)
    print(f"Recognizer on Leafsnap: calibration error {error:.3f}")
