"""The commands that need the extra `codegen`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from ocppj.cli import FAULTS_FOUND, UsageError, require
from ocppj.cli.options import Bindings, VersionName, plain_errors
from ocppj.cli.terminal import say


@contextmanager
def _generator() -> Iterator[None]:
    require("codegen", "datamodel_code_generator", "jinja2", "ruff")
    from ocppj.codegen.documents import GeneratorError

    with plain_errors(GeneratorError):
        yield


def generate(
    schemas: Annotated[
        Path | None, Option(help="Import the schemas in this folder or zip.", metavar="DIR_OR_ZIP")
    ] = None,
    output: Annotated[
        Path | None, Option(help="Write the packages here, and not into the ocppj checkout.", metavar="DIR")
    ] = None,
    check: Annotated[bool, Option("--check", help="Write nothing. Exit with 1 if anything would change.")] = False,
    force: Annotated[bool, Option("--force", help="Put the stock bindings in the place of others.")] = False,
) -> None:
    """Generate models, enums and handler protocols. The table tool.ocppj of pyproject.toml has the defaults."""
    with _generator():
        from ocppj.codegen import settings
        from ocppj.codegen.generate import plan

        found = settings.find(Path.cwd())
        planned = plan(replace(found, schemas=[schemas] if schemas else found.schemas, output=output or found.output))
        if planned.objection and not (check or force):
            raise UsageError(planned.objection)
        if not check:
            planned.changes.apply()
    for catalog in planned.catalogs:
        vendors = [each.vendor.module for each in planned.vendors[catalog.version] if each.vendor]
        say(
            f"OCPP {catalog.version}: {len(catalog.actions)} actions"
            + f"; vendors: {', '.join(vendors)}" * bool(vendors)
        )
        if left_out := planned.left_out[catalog.version]:
            say(f"  left out, for want of schemas: {', '.join(left_out)}", "yellow")
    paths = planned.changes.paths
    if check and paths:
        if planned.objection:
            say(f"{planned.objection}.", "yellow")
        for path in paths:
            say(f"out of date: {path}", "red")
        raise typer.Exit(FAULTS_FOUND)
    say(f"Files changed: {len(paths)}." if paths else "Up to date.", "green")


def stubs(
    actions: Annotated[
        list[str] | None, Argument(help="By default, all that the role handles.", metavar="ACTION")
    ] = None,
    version: Annotated[VersionName | None, Option(help="By default, each that your own bindings have.")] = None,
    role: Annotated[Literal["csms", "station"], Option(help="The side that the handlers run on.")] = "csms",
    bindings: Bindings = None,
    output: Annotated[Path | None, Option("--output", "-o", help="Write to this file, not to standard output.")] = None,
    force: Annotated[bool, Option("--force", help="Overwrite the file if it exists.")] = False,
) -> None:
    """Write a handler class to fill in. In a project with tool.ocppj, it is for that project's bindings."""
    with _generator():
        from ocppj.cli.bindings import load_packages
        from ocppj.codegen import settings
        from ocppj.codegen.stubs import stubs

        if bindings is None and (configured := settings.find(Path.cwd()).output):
            bindings = str(configured)
        if bindings is None and version is None:
            raise UsageError("say which version with --version")
        source = stubs(load_packages(version, bindings)[::-1], role, actions or ())
        if output is None:
            sys.stdout.write(source)
            return
        try:
            with output.open("w" if force else "x", encoding="utf-8") as file:
                file.write(source)
        except FileExistsError:
            raise UsageError(f"{output} exists; --force overwrites it") from None
    say(f"Wrote {output}.", "green")


def diff(
    old: Annotated[str, Argument(help="A stock version such as 2.0.1, a folder or a zip.", metavar="OLD")],
    new: Annotated[str, Argument(help="The same.", metavar="NEW")],
    breaking: Annotated[
        bool, Option("--breaking", help="Only what invalidates a message or changes a Python name.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, for scripts.")] = False,
    as_markdown: Annotated[bool, Option("--markdown", help="Print a table, for a pull request.")] = False,
) -> None:
    """List what changed between two sets of schemas. Exit with 1 if anything did."""
    with _generator():
        from ocppj.codegen import diff

        if as_json and as_markdown:
            raise UsageError("choose one of --json and --markdown")
        reports = diff.reports(old, new, only_breaking=breaking)
        if as_json:
            print(diff.as_json(reports))
        elif as_markdown:
            print(*diff.as_markdown(reports), sep="\n")
        else:
            for line, colour in diff.as_text(reports):
                say(line, colour)
    if any(report.changes for report in reports):
        raise typer.Exit(FAULTS_FOUND)
