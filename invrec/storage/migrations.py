"""What it takes to open the files of earlier releases.

Format 1 differs from format 2 in its skops members. Where one of our estimators stood inside another library's, they
hold all its attributes, with the internal classes of that release. Only the data in those is used.
"""

from typing import Any

from invrec.base.estimators import ImageEstimator
from invrec.search.examples import Examples
from invrec.storage import estimators

_TUPLES = ("Plan", "Stage", "Trials", "_Drawing", "ClassFit", "Arcs", "OutlineMaps")


class Remnant:
    """Stands in for an internal object of format 1. It only holds the attributes."""


class TupleRemnant(tuple[Any, ...]):
    """Likewise for a named tuple, which skops builds from its fields."""

    _fields = ()

    def __new__(cls, *fields: Any) -> "TupleRemnant":
        return super().__new__(cls, fields)


REMNANTS = tuple(f"{__name__}.{kind.__name__}" for kind in (Remnant, TupleRemnant))


def present_name(module: str, name: str) -> tuple[str, str]:
    """The module and the name that a type of format 1 has now."""
    if module.partition(".")[0] != "invrec":
        return module, name
    if name in estimators.public("__all__"):
        return "invrec", name
    return __name__, (TupleRemnant if name in _TUPLES else Remnant).__name__


def restore_format_1(estimator: ImageEstimator, attributes: dict[str, Any]) -> None:
    """As `estimators.restore`, from all that an instance held."""
    state = {name: value for name, value in attributes.items() if name.endswith("_") and name[0] != "_"}
    if "examples_" in state:
        state["examples"] = Examples(**vars(state.pop("examples_"))).export()
    if "_learned" in attributes:
        search, judge = attributes["_learned"], attributes["_judge"]
        state["learned"] = {"version": 1, "search": search.state, "kernel": judge.kernel.state}
    elif "_search" in attributes:
        state |= {"sharpness": attributes["_judge"].sharpness, "search": attributes["_search"].state}
    rebuilt = ("_templates", "_curves", "_learned", "_judge", "_search", "_sklearn_version", "examples_", *state)
    rest = {name: value for name, value in attributes.items() if name not in rebuilt}
    estimators.restore(estimator, {"options": {}, "state": state or None, "attributes": rest})
