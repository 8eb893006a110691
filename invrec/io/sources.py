"""A folder and a zip archive behind one face: a list of relative paths that can be read."""

import io
import os
import re
import struct
import unicodedata
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

from invrec.errors import MAX_TEXT_BYTES, BadInput, check_unpacked, reading, unreadable
from invrec.geometry.matrices import Array
from invrec.io.text import decoded

_LITTER = {"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "__pycache__", "@eadir", "$recycle.bin", "icon\r"}
_UTF8_FLAG, _UNICODE_PATH_FIELD = 0x800, 0x7075


class Source:
    """An image or a file that has no path of its own. It is read only when it is needed, and `str` names it."""

    def read_bytes(self, count: int = -1) -> bytes:
        raise NotImplementedError

    def pixels(self) -> Array | None:
        """For an image that has no bytes to decode."""
        return None


@dataclass(frozen=True)
class Member(Source):
    """A file inside a zip archive."""

    archive: str
    name: str
    shown: str = ""
    """Its name in the right code page."""

    def __str__(self) -> str:
        return f"{self.archive}/{self.shown or self.name}"

    def read_bytes(self, count: int = -1) -> bytes:
        try:
            with _open_archive(self.archive, os.stat(self.archive).st_mtime_ns, os.getpid()).open(self.name) as file:
                return file.read(count)
        except KeyError as error:
            raise BadInput("no such file", str(self)) from error
        except Exception as error:  # each compression method has errors of its own
            raise BadInput(f"cannot be unpacked ({error})", str(self)) from error


@dataclass(frozen=True)
class Piped(Source):
    """What was read from standard input."""

    data: bytes = field(repr=False)

    def __str__(self) -> str:
        return "-"

    def read_bytes(self, count: int = -1) -> bytes:
        return self.data if count < 0 else self.data[:count]


@lru_cache(maxsize=2)
def _open_archive(path: str, modified: int, process: int) -> zipfile.ZipFile:
    """Listing an archive is slow, so keep it open; but anew after a change or a fork."""
    return zipfile.ZipFile(path)


File = str | Source
Listing = dict[PurePosixPath, File]


def is_litter(name: str) -> bool:
    """What operating systems and editors leave behind."""
    return name.startswith((".", "~$")) or name.casefold() in _LITTER


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter; everyone types them together."""
    return unicodedata.normalize("NFC", text)


def open_file(file: Any) -> IO[bytes]:
    return io.BytesIO(file.read_bytes()) if isinstance(file, Source) else open(os.fspath(file), "rb")


def read_head(file: File, count: int) -> bytes:
    if isinstance(file, Source):
        return file.read_bytes(count)
    with reading(file), open(file, "rb") as stream:
        return stream.read(count)


def read_text_bytes(file: File) -> bytes:
    """All of a table or an annotation file, unless its size alone shows that it is something else."""
    with reading(str(file)):
        if isinstance(file, str) and (size := os.path.getsize(file)) > MAX_TEXT_BYTES:
            raise BadInput(f"{size:,} bytes is past the limit of {MAX_TEXT_BYTES:,} for tables and annotations")
    return read_head(file, -1)


def natural_order(path: Any) -> list[Any]:
    """A key that puts 2 before 10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def list_folder(folder: Path) -> Listing:
    def refuse(error: OSError) -> None:
        raise unreadable(error, str(error.filename)) from error

    listing: Listing = {}
    for root, folders, names in os.walk(folder, followlinks=True, onerror=refuse):
        above = {os.path.realpath(path) for path in (Path(root), *Path(root).parents)}
        folders[:] = [
            name for name in folders if not is_litter(name) and os.path.realpath(Path(root, name)) not in above
        ]
        for path in (Path(root, name) for name in names if not is_litter(name)):
            if path.is_file() or not path.exists():  # A broken link is reported later. Reading a pipe would never end.
                listing[PurePosixPath(composed(path.relative_to(folder).as_posix()))] = str(path)
    return listing


def list_archive(path: Path, encoding: str | None = None) -> Listing:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise BadInput(f"the archive is damaged or cut off ({error})", str(path)) from error
    check_unpacked(sum(entry.file_size for entry in entries), str(path))
    listing: Listing = {}
    for entry, shown in zip(entries, _entry_names(entries, encoding, str(path)), strict=True):
        name = PurePosixPath(composed(shown).replace("\\", "/").lstrip("/"))
        if not shown.endswith(("/", "\\")) and not any(map(is_litter, name.parts)):
            listing[name] = Member(str(path.resolve()), entry.filename, shown)
    return listing


def _entry_names(entries: list[zipfile.ZipInfo], encoding: str | None, archive: str) -> list[str]:
    """A zip marks only UTF-8, and many archivers not even that. Windows writes its own code page."""
    names = list(map(_unicode_name, entries))
    unmarked = [entry.orig_filename.encode("cp437") for entry, name in zip(entries, names, strict=True) if name is None]
    others = iter(decoded(b"\n".join(unmarked), archive, encoding, usual="cp850").split("\n"))
    return [name or next(others) for name in names]


def _unicode_name(entry: zipfile.ZipInfo) -> str | None:
    if entry.flag_bits & _UTF8_FLAG:
        return entry.filename
    extra = entry.extra
    with suppress(UnicodeError):
        while len(extra) >= 4:
            kind, size = struct.unpack("<HH", extra[:4])
            if kind == _UNICODE_PATH_FIELD and size > 5:
                return extra[9 : 4 + size].decode()  # after a version and a checksum
            extra = extra[4 + size :]
        return entry.orig_filename.encode("cp437").decode()
    return None
