"""What the reports share: each is one file, with its images inside it."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import cv2
from jinja2 import Environment, PackageLoader

from invrec.geometry.matrices import Array
from invrec.report.drawing import printable

_JPEG_QUALITY = 85


def filled(template: str, script: str | None = None, **values: Any) -> bytes:
    """``script`` names the one file of JavaScript that the page may run."""
    if script:
        code = files("invrec.report").joinpath(script).read_text("utf-8")
        values |= {"script": code, "script_hash": base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}
    environment = Environment(
        loader=PackageLoader("invrec.report", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"text": printable, "percent": lambda share: "none" if share is None else f"{share:.1%}"}
    return environment.get_template(template).render(**values).encode("utf-8", "backslashreplace")


def address(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def jpeg_address(image: Array) -> str:
    """Of 8-bit grey or RGB."""
    pixels = image[..., ::-1] if image.ndim == 3 else image
    return address(cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tobytes(), "jpeg")
