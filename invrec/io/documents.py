"""Files of several pages: PDF and TIFF."""

from dataclasses import dataclass

from invrec.errors import BadInput, reading
from invrec.geometry.matrices import Array
from invrec.io.images import HEAD_BYTES, load_page
from invrec.io.pdfs import USUAL_DPI, count_pdf_pages, is_pdf
from invrec.io.sources import File, Source, open_file, read_head
from invrec.io.tiffs import TiffPlace, is_tiff, tiff_pages


@dataclass(frozen=True)
class Page(Source):
    file: File
    number: int
    """From 1."""
    dpi: float = USUAL_DPI
    """For a PDF."""
    place: TiffPlace | None = None

    def __str__(self) -> str:
        return f"{self.file}, page {self.number}"

    def pixels(self) -> Array:
        return load_page(self.file, self.place or self.number - 1, self.dpi)


def pages_of(file: File, dpi: float = USUAL_DPI) -> list[Page] | None:
    """None for any other kind of file."""
    head = read_head(file, HEAD_BYTES)
    if not (is_pdf(head) or is_tiff(head)):
        return None
    with reading(str(file)), open_file(file) as stream:
        places = tiff_pages(stream) if is_tiff(head) else [None] * count_pdf_pages(stream)
    if not places:
        raise BadInput("it has no pages", str(file))
    return [Page(file, number, dpi, place) for number, place in enumerate(places, 1)]
