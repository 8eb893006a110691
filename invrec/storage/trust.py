"""The types that a model file may hold beyond skops's own list, and the checks on them."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from invrec.storage.estimators import public
from invrec.storage.migrations import REMNANTS

# These hold only data, which Python or numpy checks as it is used.
_PLAIN = (
    "numpy.dtype",
    "pathlib.PosixPath",
    "pathlib.WindowsPath",
    "sklearn.calibration._CalibratedClassifier",
    "sklearn.calibration._SigmoidCalibration",
    "sklearn.metrics._dist_metrics.EuclideanDistance64",
    "sklearn.metrics._dist_metrics.ManhattanDistance64",
    "sklearn.metrics._scorer._PassthroughScorer",
    "sklearn.metrics._scorer._Scorer",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.neural_network._stochastic_optimizers.SGDOptimizer",
    "sklearn.utils._bunch.Bunch",
    "sklearn.utils._metadata_requests.MetadataRequest",
    "sklearn.utils._metadata_requests.MethodMetadataRequest",
)
_TREE = "sklearn.tree._tree.Tree"
_NEIGHBOUR_TREES = ("sklearn.neighbors._ball_tree.BallTree", "sklearn.neighbors._kd_tree.KDTree")
_LEAF = -1


def is_trusted(name: str) -> bool:
    return name in _trusted()


@cache
def _trusted() -> frozenset[str]:
    selection, metrics = (vars(import_module(f"sklearn.{part}")) for part in ("model_selection", "metrics"))
    splitters = [kind for kind in selection.values() if isinstance(kind, type) and hasattr(kind, "get_n_splits")]
    measures = [each for name, each in metrics.items() if name.endswith(("_score", "_loss")) and callable(each)]
    ours = [f"invrec.{name}" for name in public("__all__") if isinstance(public(name), type)]
    return frozenset([*_PLAIN, _TREE, *_NEIGHBOUR_TREES, *REMNANTS, *ours, *map(_full_name, splitters + measures)])


def _full_name(kind: Any) -> str:
    return f"{kind.__module__}.{kind.__name__}"


def check_indexes(model: Any) -> None:
    """Compiled code follows the indexes in trees without looking, so a wrong one would crash the process."""
    waiting: list[tuple[Any, int | None]] = [(model, None)]
    seen = set()
    while waiting:
        value, width = waiting.pop()
        if id(value) in seen:
            continue
        seen.add(id(value))
        name = _full_name(type(value))
        if name == _TREE and not _is_sound_tree(value, width):
            raise ValueError("a decision tree points outside itself")
        if name in _NEIGHBOUR_TREES and not _is_sound_neighbour_tree(value):
            raise ValueError("a tree of neighbours points outside itself")
        width = _attributes(value).get("n_features_in_", width)
        waiting += [(part, width) for part in _parts(value)]


def _attributes(value: Any) -> dict[str, Any]:
    return {} if isinstance(value, type) else getattr(value, "__dict__", {})


def _parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return list(value.ravel()) if value.dtype == object else []
    held = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple | set) else ()
    return [*held, *_attributes(value).values()]


def _is_sound_tree(tree: Any, width: int | None) -> bool:
    """Children come after their parents, so no path loops."""
    if not 0 < tree.node_count <= tree.capacity:
        return False
    numbers, children = np.arange(tree.node_count), np.array([tree.children_left, tree.children_right])
    asks_a_feature = (tree.feature >= 0) & (tree.feature < min(tree.n_features, width or tree.n_features))
    is_fork = ((children > numbers) & (children < tree.node_count)).all(0) & asks_a_feature
    return bool((is_fork | (children == _LEAF).all(0)).all())


def _is_sound_neighbour_tree(tree: Any) -> bool:
    data, order, nodes, bounds = map(np.asarray, tree.get_arrays())
    forks = np.flatnonzero(nodes["is_leaf"] == 0)
    n_nodes = tree.__getstate__()[6]
    return bool(
        np.array_equal(np.sort(order), np.arange(len(data)))
        and n_nodes == len(nodes) > 0
        and bounds.shape == (1 + (type(tree).__name__ == "KDTree"), len(nodes), data.shape[1])
        and ((nodes["idx_start"] >= 0) & (nodes["idx_end"] <= len(data))).all()
        and (2 * forks + 2 < len(nodes)).all()
    )
