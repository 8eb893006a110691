"""The figures of ``invrec evaluate`` on annotated scenes, for Python."""

from functools import partial
from typing import Any

from sklearn.utils.validation import check_is_fitted

from invrec.base.parallel import map_chunks
from invrec.base.scenes import MarkedScene, marked_scenes
from invrec.classify.detections import Detections, SceneResult
from invrec.io.annotations.scenes import Scene

_SHARES = ("recall", "precision", "f1", "average_precision")


def score_scenes(model: Any, X: Any, y: Any, *, per_class: bool = False) -> dict[str, Any]:
    """Search annotated scenes with ``model.find``, and count as COCO does at an overlap of a half.

    Parameters
    ----------
    model : fitted Recognizer or MatchClassifier
    X, y : images, and for each a list of (label, box)
        As `load_scenes` gives them. A box whose label is None counts neither way.
    per_class : bool, default=False
        Whether to return the figures of each class, by its label as text.

    Returns
    -------
    figures : dict
        "recall", "precision", "f1" and "average_precision", from 0 to 1; and "count", "found" and "false", the numbers
        of objects, right reports and false ones. A share of nothing is 0, so scikit-learn can take all as scores.

    Examples
    --------
    >>> from invrec import Recognizer, make_shapes, score_scenes
    >>> shapes, names = make_shapes()
    >>> rows, columns = shapes[0].nonzero()
    >>> marks = [(names[0], (columns.min(), rows.min(), columns.max(), rows.max()))]
    >>> score_scenes(Recognizer().fit(shapes, names), shapes[:1], [marks])["f1"]
    1.0
    """
    check_is_fitted(model)
    detections = Detections()
    for scene, result in map_chunks(partial(_searched, model), marked_scenes(X, y), model.n_jobs):
        detections.add(scene, result)
    if per_class:
        return {row.pop("label"): _as_scores(row) for row in detections.per_class()}
    return _as_scores(detections.overall())


def _searched(model: Any, marked: MarkedScene) -> tuple[Scene, SceneResult]:
    image, scene = marked.read()
    return Scene(marked.name, scene.size, scene.things, ""), SceneResult(marked.name, scene.size, model.find(image), [])


def _as_scores(figures: dict[str, Any]) -> dict[str, Any]:
    return figures | {name: figures[name] or 0.0 for name in _SHARES}
