"""Training, validation and test sets, which are told by the names of folders and files."""

import re
from collections.abc import Iterable, Sequence
from pathlib import PurePosixPath

_SPELLINGS = {
    "train": "train|training|trainval|trn",
    "val": "val|valid|validation|validate|dev|eval|evaluation",
    "test": "test|testing|tst|holdout",
}
_FILLER = r"(?:[-_ .]?(?:sets?|data|dataset|images?|imgs?|split|seg|dev|\d+))*"
_FOLDERS = {
    split: re.compile(rf"(?:(?:data|images?|imgs?|seg|\d+)[-_ .])?(?:{words}){_FILLER}", re.IGNORECASE)
    for split, words in _SPELLINGS.items()
}
_PREFERENCE = {"train": ("train", "", "val", "test"), "test": ("test", "val", "", "train")}
_PREFERENCE["calibrate"] = _PREFERENCE["train"]


def split_named(folder: str) -> str:
    """ "train", "val" or "test"; nothing for any other name."""
    return next((split for split, pattern in _FOLDERS.items() if pattern.fullmatch(folder)), "")


def split_of(path: PurePosixPath, *, by_file_name: bool = False) -> str:
    """A table or an annotation file may have it anywhere in its own name, as ``instances_val2017.json`` does."""
    words = re.split(r"[\W_]+", path.stem) if by_file_name else []
    return next(filter(None, map(split_named, [*path.parts[:-1], *words])), "")


def are_sets(splits: Sequence[str]) -> bool:
    """Among cars and buses, "train" is a class."""
    return all(splits) or len(set(splits) - {""}) > 1


def preferred(splits: Iterable[str], purpose: str) -> str:
    """``purpose`` is "train", "calibrate" or "test"."""
    return min(splits, key=_PREFERENCE[purpose].index)


def choice_note(chosen: str, splits: Sequence[str], what: str) -> list[str]:
    left_out = sorted({split or "those in no set" for split in splits if split != chosen})
    if not left_out:
        return []
    return [f"it holds separate sets: the {what} of {chosen!r} were taken, and not {', '.join(left_out)}"]
