"""Recognize flat objects from any viewpoint, after Adler's "General Theory of Image Normalization".

The names in ``__all__`` are the public API. The submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without scikit-learn.
_HOMES = {
    "Group": "geometry.groups",
    "MatrixGroup": "geometry.groups",
    "load_curve": "io.curves",
    "load_dataset": "io.datasets",
    "load_image": "io.images",
    "load_model": "io.models",
    "save_model": "io.models",
    "make_shapes": "io.synthetic",
    "make_views": "io.synthetic",
    "AffineNormalizer": "normalize.linear",
    "ConstraintNormalizer": "normalize.constraint",
    "CurveNormalizer": "normalize.curve",
    "ForegroundExtractor": "normalize.extractor",
    "Frame": "normalize.frame",
    "ProjectiveNormalizer": "normalize.projective",
    "SimilarityNormalizer": "normalize.linear",
    "SphereNormalizer": "normalize.sphere",
    "GradientFeatures": "features.gradients",
    "HarmonicFeatures": "features.harmonics",
    "MomentInvariants": "features.invariants",
    "CurveClassifier": "match.curve_classifier",
    "Match": "match.result",
    "MatchClassifier": "match.match_classifier",
    "TemplateClassifier": "match.template_classifier",
    "TwinClassesWarning": "match.base",
    "Recognizer": "recognizer",
    "FrameDisplay": "report.displays",
    "MatchDisplay": "report.displays",
    "NormalizationDisplay": "report.displays",
    "SceneDisplay": "report.displays",
    "WarpDisplay": "report.displays",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'invrec' has no attribute {name!r}")
    return getattr(import_module(f"invrec.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
