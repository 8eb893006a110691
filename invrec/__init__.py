"""Recognize flat objects from any viewpoint, after Adler's "General Theory of Image Normalization".

The names in ``__all__`` are the public API. The submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from invrec.features.gradients import GradientFeatures as GradientFeatures
    from invrec.features.harmonics import HarmonicFeatures as HarmonicFeatures
    from invrec.features.invariants import MomentInvariants as MomentInvariants
    from invrec.geometry.groups import Group as Group
    from invrec.geometry.groups import MatrixGroup as MatrixGroup
    from invrec.io.curves import load_curve as load_curve
    from invrec.io.datasets import load_dataset as load_dataset
    from invrec.io.images import load_image as load_image
    from invrec.io.models import load_model as load_model
    from invrec.io.models import save_model as save_model
    from invrec.io.synthetic import make_shapes as make_shapes
    from invrec.io.synthetic import make_views as make_views
    from invrec.match.base import TwinClassesWarning as TwinClassesWarning
    from invrec.match.curve_classifier import CurveClassifier as CurveClassifier
    from invrec.match.match_classifier import MatchClassifier as MatchClassifier
    from invrec.match.result import Match as Match
    from invrec.match.template_classifier import TemplateClassifier as TemplateClassifier
    from invrec.normalize.constraint import ConstraintNormalizer as ConstraintNormalizer
    from invrec.normalize.curve import CurveNormalizer as CurveNormalizer
    from invrec.normalize.extractor import ForegroundExtractor as ForegroundExtractor
    from invrec.normalize.frame import Frame as Frame
    from invrec.normalize.linear import AffineNormalizer as AffineNormalizer
    from invrec.normalize.linear import SimilarityNormalizer as SimilarityNormalizer
    from invrec.normalize.projective import ProjectiveNormalizer as ProjectiveNormalizer
    from invrec.normalize.sphere import SphereNormalizer as SphereNormalizer
    from invrec.recognizer import Recognizer as Recognizer
    from invrec.report.displays import FrameDisplay as FrameDisplay
    from invrec.report.displays import MatchDisplay as MatchDisplay
    from invrec.report.displays import NormalizationDisplay as NormalizationDisplay
    from invrec.report.displays import SceneDisplay as SceneDisplay
    from invrec.report.displays import WarpDisplay as WarpDisplay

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
