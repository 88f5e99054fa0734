import logging

from typer.testing import CliRunner

from ocppj.cli.app import app


def ocppj(*arguments, stdin=None):
    """Run the command in this process. A traceback fails the test."""
    try:
        return CliRunner().invoke(app, list(map(str, arguments)), input=stdin, catch_exceptions=False)
    finally:
        logging.getLogger("ocppj").setLevel(logging.NOTSET)
