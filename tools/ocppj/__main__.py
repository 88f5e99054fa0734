"""The `ocppj` command."""

import sys

from ocppj.cli import require, version_line


def main() -> None:
    if sys.argv[1:] == ["--version"]:
        print(version_line())
        return
    require("cli", "typer", "rich")
    from ocppj.cli.app import app

    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a peer's text may not fit the terminal's code page
    app(prog_name="ocppj")


if __name__ == "__main__":
    main()
