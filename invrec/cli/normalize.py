"""``invrec normalize``."""

from pathlib import Path
from typing import Any

import numpy as np
import typer
from PIL import Image

from invrec.cli import terminal
from invrec.cli.inputs import FreshNames, image_files
from invrec.errors import BadInput, check_choice
from invrec.foreground.extractor import ForegroundExtractor
from invrec.io.atomic import replacing
from invrec.normalize.linear import AffineNormalizer, SimilarityNormalizer
from invrec.normalize.projective import ProjectiveNormalizer

_NORMALIZERS = {"similarity": SimilarityNormalizer, "affine": AffineNormalizer, "projective": ProjectiveNormalizer}


def run(paths: list[Path], folder: Path, group: str, options: dict[str, Any], as_json: bool) -> None:
    check_choice("group", group, _NORMALIZERS)
    normalizer = _NORMALIZERS[group](extent=3.2, **options)
    normalizer._check_options()
    files, names, failed = image_files(paths), FreshNames(folder), False
    for file in terminal.progress(files, len(files), "Normalizing"):
        record: dict[str, Any] = {"file": file, "output": None, "frame": None}
        try:
            masses = ForegroundExtractor().extract([file])
            (image,), (frame,) = (
                normalizer.inverse_transform(normalizer.fit_transform(masses)),
                normalizer.frames(masses),
            )
        except BadInput as error:
            failed, record["reason"] = True, error.cause
            terminal.complain(f"{file}: {error.cause}")
        else:
            record |= {"output": str(names.for_input(file)), "frame": frame.matrix, "reason": frame.reason}
            with replacing(record["output"]) as output:
                Image.fromarray(np.rint(image * (255 / masses[0].max())).astype(np.uint8)).save(output, "PNG")
        if as_json:
            terminal.say_json(record)
        elif record["output"]:
            terminal.say(f"{file} -> {record['output']}" + (f"  ({record['reason']})" if record["reason"] else ""))
    if failed:
        raise typer.Exit(1)
