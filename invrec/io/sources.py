"""A folder and a zip archive behind one face: a list of relative paths that can be read."""

import os
import unicodedata
import zipfile
from pathlib import Path, PurePosixPath

from invrec.errors import BadInput, check_unpacked, unreadable
from invrec.io.images import Member

_LITTER = {"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "__pycache__", "@eadir", "$recycle.bin", "icon\r"}

File = str | Member
Listing = dict[PurePosixPath, File]


def is_litter(name: str) -> bool:
    """What operating systems and editors leave behind."""
    return name.startswith((".", "~$")) or name.casefold() in _LITTER


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter; everyone types them together."""
    return unicodedata.normalize("NFC", text)


def read_bytes(file: File) -> bytes:
    try:
        return file.read_bytes() if isinstance(file, Member) else Path(file).read_bytes()
    except OSError as error:
        raise unreadable(error, str(file)) from error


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
            listing[PurePosixPath(composed(path.relative_to(folder).as_posix()))] = str(path)
    return listing


def list_archive(path: Path) -> Listing:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise BadInput(f"the archive is damaged or cut off ({error})", str(path)) from error
    check_unpacked(sum(entry.file_size for entry in entries), str(path))
    listing: Listing = {}
    for entry in entries:
        name = PurePosixPath(composed(_entry_name(entry)).replace("\\", "/").lstrip("/"))
        if not entry.filename.endswith(("/", "\\")) and not any(map(is_litter, name.parts)):
            listing[name] = Member(str(path.resolve()), entry.filename)
    return listing


def _entry_name(entry: zipfile.ZipInfo) -> str:
    """Many archivers write UTF-8 without saying so."""
    try:
        return entry.filename if entry.flag_bits & 0x800 else entry.filename.encode("cp437").decode()
    except UnicodeError:
        return entry.filename
