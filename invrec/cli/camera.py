"""``invrec camera``."""

from pathlib import Path

from invrec.base.camera import Camera
from invrec.cli import terminal
from invrec.cli.inputs import image_files, protect

_POOR_FIT = 1.0  # Pixels of reprojection error. A sharp, flat board gives a few tenths.


def run(paths: list[Path], corners: tuple[int, int], square: float, output: Path, as_json: bool) -> None:
    files = image_files(paths)
    protect(files, output)
    with terminal.working("Calibrating"):
        camera = Camera.from_chessboards(files, corners, square)
    for name in camera.skipped:
        terminal.complain(f"{name}: no chessboard was found", "skipped")
    if camera.error > _POOR_FIT:
        terminal.complain(
            "the lens fits poorly; check that the board is flat, and that its images are sharp", "warning"
        )
    camera.save(output)
    used = len(files) - len(camera.skipped)
    if as_json:
        terminal.say_json({"camera": str(output), "error": camera.error, "boards": used, "skipped": camera.skipped})
    else:
        terminal.say(
            f"Reprojection error: {camera.error:.2f} pixels, on {used} images. The plane is that of {files[0]}."
        )
        terminal.say(f"Saved {output}")
