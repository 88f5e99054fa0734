from importlib import metadata

import pytest

import ocppj
from tests.project.snapshot import FOLDER, snapshots
from tests.support.places import ROOT
from tests.support.processes import loaded_by, run_python

HEAVY = {"httpx", "jinja2", "joserfc", "nats", "opentelemetry", "sqlite3", "typer", "websockets"}
OPTIONAL = {
    f"ocppj.{path.stem}" for root in ("extras", "tools", "codegen") for path in (ROOT / root / "ocppj").iterdir()
}


def test_the_public_api_is_as_in_its_snapshot():
    """After a deliberate change, run `python -m tests.project.snapshot`. A line that leaves is a break."""
    assert snapshots() == {path.stem: path.read_text().splitlines() for path in FOLDER.iterdir()}


def test_every_export_is_listed_and_an_unknown_name_is_an_error():
    assert set(ocppj.__all__) <= set(dir(ocppj))
    with pytest.raises(ImportError, match="Csm"):
        from ocppj import Csm  # noqa: F401


def test_one_version_loads_no_other_and_no_networking():
    unwanted = {"anyio", "ocppj.session", "ocppj.transports", "ocppj.v16", "ocppj.v21"}
    assert loaded_by("from ocppj import v201") & (unwanted | HEAVY | OPTIONAL) == set()


def test_the_core_loads_nothing_optional_and_no_bindings():
    unwanted = HEAVY | OPTIONAL | {"ocppj.v16", "ocppj.v201", "ocppj.v21"}
    assert loaded_by("from ocppj import Csms, Station") & unwanted == set()
    assert loaded_by("from ocppj import *") & unwanted == {"ocppj.controller"}


@pytest.mark.parametrize(
    ("module", "needs", "extra"),
    [("signing", "joserfc", "signing"), ("cluster", "nats", "nats"), ("otel", "opentelemetry", "otel")],
)
def test_a_module_without_its_extra_names_it(module, needs, extra):
    result = run_python("-c", f"import sys; sys.modules['{needs}'] = None; import ocppj.{module}")
    assert result.stderr.endswith(f"ImportError: ocppj.{module} needs ocppj's extra '{extra}'\n")


def test_the_version_is_the_installed_one():
    assert ocppj.__version__ == metadata.version("ocppj")
