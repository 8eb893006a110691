"""``invrec train``."""

from pathlib import Path
from typing import Any

from invrec.classify.recognizer import Recognizer
from invrec.cli import terminal
from invrec.cli.inputs import protect, usable_dataset
from invrec.storage.models import save_model


def run(
    data: Path, output: Path | None, options: dict[str, Any], skip_bad: bool, encoding: str | None, as_json: bool
) -> None:
    model = Recognizer(**options)
    model._check_options()
    output = output or Path("models", f"{data.resolve().stem}.invrec")
    X, y = usable_dataset(data, encoding, skip_bad, model.n_jobs)
    protect([data, *X] if isinstance(X, list) else [data], output)
    with terminal.working("Learning"):
        model.fit(X, y)
    save_model(model.set_params(n_jobs=None), output)
    if as_json:
        terminal.say_json(
            {"model": str(output), "classes": model.classes_, "examples": len(y), "method": model.method_}
        )
    else:
        how = f"{model.group} group, {model.method_} method"
        terminal.say(f"Learned {len(model.classes_)} classes from {len(y)} examples ({how}). Saved {output}")
