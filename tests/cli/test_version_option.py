"""`ocppj --version`."""

from importlib.metadata import version

from tests.support.command import ocppj
from tests.support.processes import run_python


def test_the_version_is_printed_and_the_help_names_the_option():
    result = ocppj("--version")
    assert (result.exit_code, result.stdout) == (0, f"ocppj {version('ocppj')}\n")
    assert all(text in ocppj("--help").stdout for text in ("Print the version of ocppj.", "Typed OCPP-J."))


def test_the_version_needs_no_extra():
    program = "import sys; sys.modules['typer'] = None; import ocppj.__main__ as m; m.main()"
    result = run_python("-c", program, "--version")
    assert (result.returncode, result.stdout, result.stderr) == (0, f"ocppj {version('ocppj')}\n", "")
