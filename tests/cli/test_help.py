"""`ocppj --help` and `ocppj --version`."""

import re

import pytest

from ocppj import __version__
from ocppj.cli.app import app
from tests.support.command import ocppj
from tests.support.processes import run_python


def test_the_version_is_printed_and_the_help_names_the_option():
    result = ocppj("--version")
    assert (result.exit_code, result.stdout) == (0, f"ocppj {__version__}\n")
    assert all(text in ocppj("--help").stdout for text in ("Print the version of ocppj.", "Typed OCPP-J."))


def test_the_version_needs_no_extra_and_no_metadata():
    program = "import sys; sys.modules['typer'] = sys.modules['importlib.metadata'] = None"
    result = run_python("-c", f"{program}; import ocppj.__main__ as m; m.main()", "--version")
    assert (result.returncode, result.stdout, result.stderr) == (0, f"ocppj {__version__}\n", "")


@pytest.mark.parametrize("command", [[], *([each.callback.__name__] for each in app.registered_commands)], ids=str)
def test_the_help_shows_no_value_after_a_flag_and_cuts_nothing_short(command):
    text = ocppj(*command, "--help").stdout
    assert re.search(r"--help +Show this message", text)
    assert not re.search(r"<bool>|…|\w\.\.\.$", text, re.M)
