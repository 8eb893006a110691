"""The frames of a video file, a folder or a camera, one at a time."""

import os
import re
import time
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import cv2

from invrec.errors import BadInput
from invrec.io.images import is_image
from invrec.io.sources import list_folder, natural_order
from invrec.io.videos import USUAL_RATE, Video, VideoFrame

_SIGNATURE = re.compile(
    rb"....(ftyp|moov|mdat|wide|free)|RIFF....AVI |\x1a\x45\xdf\xa3|FLV\1|OggS|\0\0\1[\xba\xb3]|\x30\x26\xb2\x75"
    rb"|YUV4MPEG2|\0\0\0\1[\x67\x27\x40\x09]",
    re.DOTALL,
)


def looks_like_video(head: bytes) -> bool:
    """The common containers, for a message."""
    return bool(_SIGNATURE.match(head))


class Frames:
    """``source`` is a video file, a folder of frames, or a camera's number."""

    def __init__(self, source: str) -> None:
        self.rate, self.files = USUAL_RATE, list[str]()
        self.stated_length: int | None = None
        """Good only for a progress bar."""
        self._frames: Iterator[VideoFrame]
        if os.path.isdir(source):
            self.files = sorted((str(f) for f in list_folder(Path(source)).values() if is_image(f)), key=natural_order)
            if not self.files:
                raise BadInput("no images were found", source)
            self.stated_length = len(self.files)
            self._frames = (VideoFrame(number, None, file) for number, file in enumerate(self.files))
        elif source.isdecimal() and not os.path.exists(source):
            camera = cv2.VideoCapture(int(source))
            if not camera.isOpened():
                raise BadInput("no such camera", source)
            self.rate = Fraction(rate) if 0 < (rate := camera.get(cv2.CAP_PROP_FPS)) < 1000 else USUAL_RATE
            self._frames = _filmed(camera, source)
        else:
            video = Video(source)
            self.rate, self.stated_length, self._frames = video.rate, video.stated_length, iter(video)

    def __iter__(self) -> Iterator[VideoFrame]:
        return self._frames


def _filmed(camera: cv2.VideoCapture, name: str) -> Iterator[VideoFrame]:
    number, start = 0, 0.0
    try:
        while (frame := camera.read()[1]) is not None:
            start = start or time.monotonic()
            yield VideoFrame(number, time.monotonic() - start, cv2.cvtColor(frame, cv2.COLOR_BGR2RGB))
            number += 1
    finally:
        camera.release()
    if not number:
        raise BadInput("the camera gives no frames", name)
