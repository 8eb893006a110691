"""The pages of a PDF file, rendered by PDFium."""

import io
import re
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from math import ceil
from typing import IO, Any

import numpy as np

from invrec.errors import BadInput, check_pixels
from invrec.geometry.matrices import Array

USUAL_DPI = 200

_POINTS_AN_INCH = 72
_ROUNDING = 0.01  # pixels: a scan's page is a whole number of them, give or take this
# A mail program or a web server may leave some lines before the header, and readers allow 1,024 bytes of them.
_HEADER = re.compile(rb"(\xef\xbb\xbf)?([\t\n\r -~]{0,1024}\n)?\s*%PDF-")
_USER_UNIT = re.compile(rb"/UserUnit\s+(\d*\.?\d+)")
_PDFIUM = threading.Lock()  # it is not safe in several threads, even for different files


def is_pdf(head: bytes) -> bool:
    return bool(_HEADER.match(head))


def count_pdf_pages(file: IO[bytes]) -> int:
    with _opened(file) as document:
        return len(document)


def read_pdf_page(file: IO[bytes], index: int, dpi: float) -> tuple[Array, bool]:
    """As RGB, and whether there are other pages."""
    from pypdfium2.raw import FPDF_PAGEOBJ_IMAGE

    with _opened(file) as document:
        page, scale = document[index], dpi * _user_unit(document, index) / _POINTS_AN_INCH
        sides = np.array(page.get_size()) * scale
        try:
            check_pixels(ceil(sides[1]), ceil(sides[0]))
        except BadInput as error:
            raise BadInput(f"at {dpi:g} dots an inch, {error.cause.partition(';')[0]}; lower the resolution") from None
        for image in page.get_objects(filter=[FPDF_PAGEOBJ_IMAGE]):
            check_pixels(*image.get_px_size()[::-1])
        bitmap = page.render(scale * (1 - _ROUNDING / sides.max()), rev_byteorder=True)
        return np.array(bitmap.to_numpy()[..., :3]), len(document) > 1


def _user_unit(document: Any, index: int) -> float:
    """The points in a page's unit, which large drawings raise. PDFium ignores it, but writes it out uncompressed."""
    with closing(type(document).new()) as single:
        single.import_pages(document, [index])
        single.save(data := io.BytesIO())
    stated = _USER_UNIT.search(data.getbuffer())
    return (stated and float(stated[1])) or 1.0


@contextmanager
def _opened(file: IO[bytes]) -> Iterator[Any]:
    import pypdfium2

    with _PDFIUM:
        try:
            document = pypdfium2.PdfDocument(file)
            try:
                document.init_forms()  # or else what is typed into a form is not drawn
                yield document
            finally:
                document.close()
        except pypdfium2.PdfiumError as error:
            if error.err_code in (pypdfium2.raw.FPDF_ERR_PASSWORD, pypdfium2.raw.FPDF_ERR_SECURITY):
                raise BadInput("the PDF is encrypted; save a copy without the password") from error
            raise BadInput(f"the PDF is damaged or cut off ({error})") from error
