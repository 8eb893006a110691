"""The command line."""

import atexit
import gc

_OBJECTS_A_COLLECTION = 50_000  # Python's own 700 has it scan the libraries' objects over and over as they load.


def main() -> None:
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)  # The last collection would only delay the exit.
    from invrec.cli.app import app

    app(prog_name="invrec")
