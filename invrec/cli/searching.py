"""Searching many images for the command line, in the model's workers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from invrec.base.camera import Camera
from invrec.base.parallel import map_chunks
from invrec.base.samples import read_image
from invrec.classify.detections import SceneResult
from invrec.cli import terminal
from invrec.errors import BadInput, out_of_memory
from invrec.foreground.extraction import is_blank
from invrec.geometry.matrices import Array
from invrec.geometry.sampling import shrink
from invrec.report.drawing import inspection_panels
from invrec.search.base import Request

_REJECTED_SHOWN, _PARTS_SHOWN = 10, 8  # for each scene in a report
_PANEL_SIDE = 320  # pixels


@dataclass(frozen=True)
class Search:
    model: Any
    request: Request
    is_for_report: bool
    camera: Camera | None = None
    inspection: dict[str, float] | None = None
    """The options of `Recognizer.inspect`, if the objects are to be inspected."""

    def results(self, pictures: Sequence[Any]) -> Iterator[SceneResult | BadInput]:
        self.model._index_ahead()
        return terminal.progress(map_chunks(self._result, pictures, self.model.n_jobs), len(pictures), "Searching")

    def _result(self, picture: Any) -> SceneResult | BadInput:
        request = replace(self.request, most_rejected=_REJECTED_SHOWN * self.is_for_report)
        try:
            with out_of_memory():
                image = read_image(picture)
                found, rejected = self.model._survey(image, request, self.camera)
                size = image.shape[1], image.shape[0]
                result = SceneResult(picture, size, found, rejected, not found and is_blank(image))
                return result if self.inspection is None else self._inspected(result, image, self.inspection)
        except BadInput as error:
            return BadInput(error.cause, str(picture))

    def _inspected(self, result: SceneResult, image: Array, options: dict[str, float]) -> SceneResult:
        """A report shows the parts with the most defects."""
        defects, panels = [], {}
        for row, match in enumerate(result.found):
            inspection = self.model._inspect(image, match, **options)
            defects.append(inspection.defects)
            if self.is_for_report:
                panels[row] = [shrink(each, _PANEL_SIDE)[0] for each in inspection_panels(inspection)]
                panels = dict(sorted(panels.items(), key=lambda entry: -len(defects[entry[0]]))[:_PARTS_SHOWN])
        return replace(result, defects=defects, panels=panels)
