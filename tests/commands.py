"""Running the command line in this process."""

import json

from typer.testing import CliRunner

from invrec.cli.app import app


def invrec(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def records(result):
    return [json.loads(line) for line in result.stdout.splitlines()]
