"""Labels from the names of folders and files."""

import os
import re
from collections import Counter, defaultdict
from pathlib import Path, PurePosixPath

from invrec.errors import some_of
from invrec.io import splits
from invrec.io.catalogue import Catalogue, is_ignore_mask
from invrec.io.sources import Member, composed, is_litter

_WRAPPERS = ("", "images", "img", "imgs", "pictures", "photos", "examples", "data")
_NUMBERED = re.compile(r"(.+?)(?:[-_ ]+(\d+)| ?\((\d+)\))")
_SPARSEST = 3  # Numbers that a counter may use up for each file that is left.
_LEAST_TYPE_NUMBER = 100  # A lone file's number is taken for a counter below this.
_MOST_NOTES = 5
_CAMERA_NAME = re.compile(r"(img|dsc[fn]?|pxl|dji|image|photo|frame|scan|screenshot|p)?[-_ .\d]{4,}", re.IGNORECASE)
_DOCUMENTS = (
    ".txt",
    ".md",
    ".rst",
    ".csv",
    ".tsv",
    ".json",
    ".yaml",
    ".yml",
    ".html",
    ".invrec",
    ".py",
    ".xmp",
    ".log",
)


def labels_by_name(catalogue: Catalogue, purpose: str) -> tuple[dict[PurePosixPath, str], str, list[str]]:
    """Each image's label, where the labels came from, and notes on what was chosen or skipped."""
    inner, notes = _one_set(catalogue.images, purpose)
    # Where every image is in one folder, that folder is their class, unless it is a mere wrapper.
    root = _common_folder(inner)
    is_zipped_folder = isinstance(catalogue.listing[next(iter(inner))], Member) and len(root.parts) == 1
    if (
        all(path.parent == root for path in inner.values())
        and root.name.casefold() not in _WRAPPERS
        and not is_zipped_folder
    ):
        root = root.parent
    inner = {path: own.relative_to(root) for path, own in inner.items()}
    loose = [path for path, own in inner.items() if len(own.parts) == 1]
    deeper = {path: own for path, own in inner.items() if len(own.parts) > 1}
    if (
        loose
        and len({own.parts[0] for own in deeper.values()}) == 1
        and all(len(own.parts) > 2 for own in deeper.values())
    ):
        notes.append(f"images beside the folder of classes were skipped: {some_of(loose)}")
        inner, loose = {path: own.relative_to(_common_folder(deeper).parts[0]) for path, own in deeper.items()}, []
    by_stem, doubts = _labels_in([inner[path].stem for path in loose])
    labels = {path: own.parts[0] if len(own.parts) > 1 else by_stem[own.stem] for path, own in inner.items()}
    if loose and deeper:
        notes.append(f"images beside the class folders were labelled by their own names: {some_of(loose)}")
    elif loose and all(_CAMERA_NAME.fullmatch(path.stem) for path in loose):
        notes.append(f"the labels come from names such as {loose[0].name}, which look like a camera's and not classes")
    source = "the names of " + " and ".join(["folders"] * bool(deeper) + ["files"] * bool(loose))
    if merged := [label for label, count in Counter(by_stem.values()).items() if count > 1]:
        source += f" (numbered files were merged into {some_of(merged)})"
    return labels, source, notes + doubts + _passed_over(catalogue)


def _common_folder(paths: dict[PurePosixPath, PurePosixPath]) -> PurePosixPath:
    return PurePosixPath(os.path.commonpath([path.parent for path in paths.values()]))


def _one_set(paths: list[PurePosixPath], purpose: str) -> tuple[dict[PurePosixPath, PurePosixPath], list[str]]:
    """The images of one set, each with its path less the set's folder."""
    sets = [splits.split_of(path) for path in paths]
    in_folders = [split for path, split in zip(paths, sets, strict=True) if len(path.parts) > 1]
    if not in_folders or not splits.are_sets(in_folders):
        return {path: path for path in paths}, []
    bare = {
        path: PurePosixPath(*(p for p in path.parts[:-1] if not splits.split_named(p)), path.name) for path in paths
    }
    # A test set is often flat, because its labels are kept secret.
    depths = {split: len(bare[path].parts) for path, split in zip(paths, sets, strict=True) if split}
    chosen = splits.preferred([split for split, depth in depths.items() if depth == max(depths.values())], purpose)
    taken = {path: bare[path] for path, split in zip(paths, sets, strict=True) if split == chosen}
    return taken, splits.choice_note(chosen, sets, "pictures")


def _labels_in(stems: list[str]) -> tuple[dict[str, str], list[str]]:
    """Each name's label, which drops a counter but keeps a type number; and notes where that was a close call."""
    series: dict[str, dict[str, str]] = defaultdict(dict)
    for found in filter(None, map(_NUMBERED.fullmatch, stems)):
        series[found[1]][found[0]] = found[2] or "0" + found[3]  # Brackets, like leading zeros, mark a counter.
    numbers = {name: sorted(map(int, each.values())) for name, each in series.items()}
    sure = {name for name, each in series.items() if any(digits[0] == "0" or digits == "1" for digits in each.values())}
    highest = max((numbers[name][-1] for name in sure), default=0)
    labels, notes = dict(zip(stems, stems, strict=True)), []
    for name, own in numbers.items():
        is_dense = len(own) > 2 and own[-1] - own[0] < 2 * len(own)
        is_counter = name in sure or is_dense or own[-1] <= max(highest, _SPARSEST * len(own))
        is_counter |= len(own) == 1 and own[0] < _LEAST_TYPE_NUMBER
        labels |= dict.fromkeys(series[name], name) if is_counter else {}
        if name not in sure and len(own) > 1:
            outcome = f"were merged into the class {name!r}" if is_counter else "were kept as separate classes"
            notes.append(f"{some_of(list(series[name]), 3)} {outcome}; to choose yourself, give each class a folder")
    return labels, notes[:_MOST_NOTES]


def _passed_over(catalogue: Catalogue) -> list[str]:
    images = set(catalogue.images)
    others = [
        path
        for path in catalogue.listing
        if path not in images and not is_ignore_mask(path) and path.suffix.lower() not in (*_DOCUMENTS, "")
    ]
    filled = {folder for path in images for folder in path.parents}
    folders = {path.parent for path in catalogue.listing}
    for folder in (each for each in filled if Path(catalogue.name, each).is_dir()):  # a listing has no empty ones
        inside = [path.name for path in Path(catalogue.name, folder).iterdir() if path.is_dir()]
        folders |= {folder / composed(name) for name in inside if not is_litter(name)}
    empty = sorted(folder for folder in folders - filled if folder.parent in filled)
    skipped = (("files that are no images", others), ("folders with no images", empty))
    return [f"{what} were skipped: {some_of(paths)}" for what, paths in skipped if paths]
