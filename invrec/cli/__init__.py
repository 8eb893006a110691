"""The command line."""


def main() -> None:
    from invrec.cli.app import app

    app(prog_name="invrec")
