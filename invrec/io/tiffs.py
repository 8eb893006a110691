"""The TIFF files that Pillow would misread or refuse: deep, signed, in separate planes, or rarely compressed."""

from typing import IO, Any

import cv2
import numpy as np

from invrec.errors import BadInput, check_pixels, check_unpacked
from invrec.geometry.matrices import Array
from invrec.io.pixels import as_shown, to_white_255

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_COLOUR_CHANNELS = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _RGB: 3, _PALETTE: 1, _CMYK: 4}
_PREMULTIPLIED, _STRAIGHT_ALPHA = 1, 2
_LOG_LUV = 32845
_PILLOWS_COMPRESSIONS = (1, 2, 3, 4, 5, 6, 7, 8, 32771, 32773, 32809, 32946)  # the others depend on how it was built
_UNSIGNED, _SEPARATE_PLANES = 1, 2


def is_tiff(head: bytes) -> bool:
    return head[:4] in (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")


def tiff_pages(file: IO[bytes]) -> list[int]:
    """The numbers of its directories that are pages, and not previews or masks."""
    import tifffile

    try:
        with tifffile.TiffFile(file) as tiff:
            pages: list[Any] = [each.aspage() for each in tiff.pages]
    except Exception as error:  # damage can surface as anything
        raise BadInput(f"the image is damaged or cut off ({error})") from error
    return [number for number, page in enumerate(pages) if not (page.is_reduced or page.is_mask)] or [0][: len(pages)]


def read_deep_tiff(file: IO[bytes], directory: int = 0) -> tuple[Array, bool] | None:
    """One page, and whether there are more. None for a plain TIFF, of which Pillow knows more kinds."""
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        page: Any = tiff.pages[directory].aspage()
        check_pixels(page.imagelength, page.imagewidth)
        in_planes = page.planarconfig == _SEPARATE_PLANES and page.samplesperpixel > 1
        is_unusual = in_planes or page.sampleformat != _UNSIGNED or _PREMULTIPLIED in page.extrasamples
        if np.max(page.bitspersample) <= 8 and not is_unusual and page.compression in _PILLOWS_COMPRESSIONS:
            return None
        if page.photometric == _LOG_LUV:
            return _log_luv(file), len(tiff.pages) > 1
        if page.photometric not in _COLOUR_CHANNELS or page.dtype is None or page.dtype.kind == "c":
            raise BadInput("this TIFF holds no grey, RGB or CMYK image; save it as RGB")
        check_unpacked(page.nbytes, "")
        planes = page.asarray().reshape(page.shaped)[:, 0]
        samples = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        image = as_shown(_picture(page, samples), page.tags.valueof("Orientation"))
        return image, page.imagedepth > 1 or any(not other.aspage().is_reduced for other in tiff.pages[1:3])


def _log_luv(file: IO[bytes]) -> Array:
    """How OpenCV saved floating colour up to version 4.10. tifffile cannot unpack it."""
    file.seek(0)
    bgr = cv2.imdecode(np.frombuffer(file.read(), np.uint8), cv2.IMREAD_UNCHANGED)
    if bgr is None:
        raise BadInput("this LogLuv TIFF is damaged")
    return to_white_255(bgr[..., ::-1].clip(0))


def _picture(page: Any, samples: Array) -> Array:
    count, is_narrow = _COLOUR_CHANNELS[page.photometric], samples.dtype.kind in "ub" and samples.itemsize <= 2
    white = 2 ** int(np.max(page.bitspersample)) - 1 if is_narrow else None
    if page.photometric == _PALETTE:
        colour = to_white_255(page.colormap.T[samples[..., 0]])
    else:
        colour = to_white_255(samples[..., :count], white)
    kinds = [int(kind) for kind in page.extrasamples]
    alpha_at = next((at for at, kind in enumerate(kinds) if kind in (_PREMULTIPLIED, _STRAIGHT_ALPHA)), None)
    alpha = None if alpha_at is None else to_white_255(samples[..., count + alpha_at, None], white)
    if alpha is not None and _PREMULTIPLIED in kinds:
        colour = colour * (np.float32(255) / np.maximum(alpha, np.float32(1e-3)))
    if page.photometric == _WHITE_IS_ZERO:
        colour = 255 - colour
    elif page.photometric == _CMYK:
        colour = (255 - colour[..., :3]) * (1 - colour[..., 3:] / np.float32(255))
    if alpha is None:
        return colour[..., 0] if colour.shape[2] == 1 else colour
    return np.dstack([np.broadcast_to(colour, (*colour.shape[:2], 3)), alpha])
