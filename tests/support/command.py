from typer.testing import CliRunner

from ocppj.cli.app import app


def ocppj(*arguments, stdin=None):
    """Run the command in this process. A traceback fails the test."""
    return CliRunner().invoke(app, list(map(str, arguments)), input=stdin, catch_exceptions=False)
