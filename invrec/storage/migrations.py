"""What it takes to open the files of earlier releases."""

import io
import json
import zipfile
from typing import Any

_SCHEMA = "schema.json"
# Format 1 names these modules wherever one of ours stands inside another library's estimator.
_MOVED_MODULES = {
    "invrec.match.arc_index": "invrec.search.outlines.arc_index",
    "invrec.match.curve_classifier": "invrec.classify.curve_classifier",
    "invrec.match.curves": "invrec.search.outlines.curves",
    "invrec.match.examples": "invrec.search.examples",
    "invrec.match.handwriting": "invrec.search.shapes.handwriting",
    "invrec.match.judges": "invrec.search.learned.judges",
    "invrec.match.kernel": "invrec.search.learned.kernel",
    "invrec.match.learned": "invrec.search.learned.views",
    "invrec.match.match_classifier": "invrec.classify.match_classifier",
    "invrec.match.spectra": "invrec.search.shapes.spectra",
    "invrec.match.template_classifier": "invrec.classify.template_classifier",
    "invrec.match.templates": "invrec.search.shapes.templates",
    "invrec.match.trials": "invrec.search.learned.trials",
    "invrec.normalize.extractor": "invrec.foreground.extractor",
    "invrec.recognizer": "invrec.classify.recognizer",
}


def present_name(name: str) -> str:
    """The full name that a type has now, from the one that it had in any release."""
    module, dot, own = name.rpartition(".")
    return _MOVED_MODULES.get(module, module) + dot + own


def with_present_modules(member: bytes) -> bytes:
    """A skops file, naming the modules where its types are now."""

    def renamed(node: dict[str, Any]) -> dict[str, Any]:
        module = node.get("__module__")
        return node | {"__module__": _MOVED_MODULES.get(module, module)} if isinstance(module, str) else node

    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(member)) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            new.writestr(name, json.dumps(json.loads(data, object_hook=renamed)) if name == _SCHEMA else data)
    return result.getvalue()
