"""The pages of a PDF file, rendered by PDFium."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil
from typing import IO, Any

import numpy as np

from invrec.errors import BadInput, check_pixels
from invrec.geometry.matrices import Array

USUAL_DPI = 200

_POINTS_AN_INCH = 72
_ROUNDING = 0.01  # pixels: a scan's page is a whole number of them, give or take this
_PDFIUM = threading.Lock()  # it is not safe in several threads, even for different files


def is_pdf(head: bytes) -> bool:
    return head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"%PDF-")


def count_pdf_pages(file: IO[bytes]) -> int:
    with _opened(file) as document:
        return len(document)


def read_pdf_page(file: IO[bytes], index: int, dpi: float) -> tuple[Array, bool]:
    """As RGB, and whether there are other pages."""
    with _opened(file) as document:
        page = document[index]
        sides = np.array(page.get_size()) * dpi / _POINTS_AN_INCH
        try:
            check_pixels(ceil(sides[1]), ceil(sides[0]))
        except BadInput as error:
            raise BadInput(f"at {dpi:g} dots an inch, {error.cause.partition(';')[0]}; lower the resolution") from None
        for image in page.get_objects(filter=[_raw().FPDF_PAGEOBJ_IMAGE]):
            check_pixels(*image.get_px_size()[::-1])
        bitmap = page.render(dpi / _POINTS_AN_INCH * (1 - _ROUNDING / sides.max()), rev_byteorder=True)
        return np.array(bitmap.to_numpy()[..., :3]), len(document) > 1


def _raw() -> Any:
    import pypdfium2.raw

    return pypdfium2.raw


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
            if error.err_code in (_raw().FPDF_ERR_PASSWORD, _raw().FPDF_ERR_SECURITY):
                raise BadInput("the PDF is encrypted; save a copy without the password") from error
            raise BadInput(f"the PDF is damaged or cut off ({error})") from error
