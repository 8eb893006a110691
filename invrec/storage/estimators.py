"""Our estimators as plain values: their options, what they learned, and scikit-learn's settings on them."""

from importlib import import_module
from inspect import signature
from typing import Any

from sklearn import config_context

from invrec.base.estimators import ImageEstimator

OUR_ESTIMATORS = (
    *("Recognizer", "TemplateClassifier", "MatchClassifier", "CurveClassifier", "ForegroundExtractor"),
    *(f"{kind}Normalizer" for kind in ("Similarity", "Affine", "Projective", "Constraint", "Curve", "Sphere")),
    *("GradientFeatures", "MomentInvariants", "HarmonicFeatures"),
)
_OUTPUT, _REQUESTS = "_sklearn_output_config", "_metadata_request"
_ROUTED_METHODS = ("fit", "partial_fit", "predict", "predict_proba", "score", "transform", "inverse_transform")


def public(name: str) -> Any:
    """Ours are found by their public names, so that the files outlive any change of layout."""
    return getattr(import_module("invrec"), name)


def is_ours(kind: type) -> bool:
    return kind.__name__ in OUR_ESTIMATORS and kind is public(kind.__name__)


def export(estimator: ImageEstimator) -> dict[str, Any]:
    options = estimator.get_params(deep=False)
    fitted_with = getattr(estimator, "_fitted_with", options)
    further = {
        "changed": {name: value for name, value in options.items() if value is not fitted_with[name]},
        "output": getattr(estimator, _OUTPUT, {}),
        "requests": _requests(estimator),
    }
    record = {"options": fitted_with, "state": estimator._saved_state()}
    record |= {name: value for name, value in further.items() if value}
    if not is_ours(type(estimator)):  # whatever a subclass keeps beyond what we rebuild
        twin = object.__new__(type(estimator))
        unnamed = _defaults(type(estimator)).keys() & vars(estimator).keys() - options.keys()
        restore(twin, record | {"attributes": {name: vars(estimator)[name] for name in unnamed}})
        rebuilt = vars(twin).keys() - _defaults(type(estimator)).keys() | options.keys()
        record["attributes"] = {name: value for name, value in vars(estimator).items() if name not in rebuilt}
    return record


def restore(estimator: ImageEstimator, record: dict[str, Any]) -> None:
    """Into a bare instance. It is built with the options that it was fitted with, and gets any later ones after."""
    if unknown := set(record["options"]) - set(signature(type(estimator)).parameters):
        raise ValueError(f"{type(estimator).__name__} has no option {min(unknown)!r}")
    estimator.__dict__.update(_defaults(type(estimator)) | record["options"])
    if "colour" in vars(estimator) and "colour" not in record["options"]:  # Before that option, any colour matched.
        estimator.__dict__["colour"] = "any"
    estimator.__dict__.update(record.get("attributes", {}))
    if record["state"] is not None:
        estimator._load_state(record["state"])
    estimator.set_params(**record.get("changed", {}))
    if "output" in record:
        estimator.set_output(**record["output"])
    with config_context(enable_metadata_routing=True):
        for method, requests in record.get("requests", {}).items():
            getattr(estimator, f"set_{method}_request")(**requests)


def _defaults(kind: type) -> dict[str, Any]:
    """For options that are newer than the file. A subclass may not name them itself."""
    makers = [base for base in reversed(kind.__mro__) if base is kind or is_ours(base)]
    parameters = [each for maker in makers for each in signature(maker).parameters.values()]
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def _requests(estimator: ImageEstimator) -> dict[str, dict[str, Any]]:
    if not hasattr(estimator, _REQUESTS):
        return {}
    routing = estimator.get_metadata_routing()
    asked = {method: dict(getattr(routing, method).requests) for method in _ROUTED_METHODS}
    return {method: requests for method, requests in asked.items() if any(v is not None for v in requests.values())}
