"""Every Python block is run and type-checked, and all that the docs point to exists."""

import dataclasses
import re
import runpy
import signal
import subprocess

import pytest

from docs.site import build
from ocppj import Limits, Station, Tolerance, v16
from tests.project.snapshot import FOLDER
from tests.support.network import free_port, serving, until_it_listens
from tests.support.parties import boot_request
from tests.support.places import ROOT
from tests.support.processes import python, run_python

PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
BLOCKS = {
    f"{path.stem.lower().replace('-', '_')}_block_{number}": code
    for path, text in PAGES.items()
    if path.name != "tutorial.md"  # its blocks import each other, and test_tutorial.py runs and checks them
    for number, code in enumerate(PYTHON_BLOCK.findall(text), 1)
}


def saved(name, folder):
    (folder / f"{name}.py").write_text(BLOCKS[name], "utf-8")
    return folder / f"{name}.py"


@pytest.mark.parametrize("name", BLOCKS)
async def test_a_block_runs(name, tmp_path):
    namespace = runpy.run_path(saved(name, tmp_path))
    assert "ocppj" in BLOCKS[name]
    for test in [value for key, value in namespace.items() if key.startswith("test_")]:
        await test()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_keep_to_88_columns(page):
    """The site clips a longer line."""
    lines = "".join(PYTHON_BLOCK.findall(PAGES[page])).splitlines()
    assert [line for line in lines if len(line) > 88] == []


@pytest.mark.slow
def test_mypy_finds_only_the_error_that_the_readme_shows(tmp_path):
    paths = [saved(name, tmp_path) for name in BLOCKS]
    output = run_python("-m", "mypy", "--strict", "--cache-dir", tmp_path / "cache", *paths).stdout
    ((place, error),) = re.findall(r"(\w+)\.py:\d+: (error: .*)", output)
    assert place == "readme_block_2"
    assert " ".join(error.split()) in " ".join(PAGES[ROOT / "README.md"].split())


async def test_the_readmes_csms_accepts_a_station(tmp_path):
    async with serving(runpy.run_path(saved("readme_block_1", tmp_path))["csms"]) as url:
        async with Station(url, "CP1", versions=[v16.VERSION]) as station:
            assert (await station.call(boot_request())).status is v16.RegistrationStatus.ACCEPTED


def anchors(text):
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"^#+ (.*)", text, re.M)}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists(), (page, file)
            assert not anchor or anchor in anchors(PAGES[target]), (page, anchor)
        assert page.name == "README.md" or f"({page.relative_to(ROOT)})" in PAGES[ROOT / "README.md"]


@pytest.mark.slow
def test_the_site_has_every_page_in_its_navigation_and_every_public_name_in_its_reference(tmp_path):
    build.stage(tmp_path)
    navigation = re.findall(r"^docs/.*\.md$", (tmp_path / "index.md").read_text("utf-8"), re.M)
    assert sorted(ROOT / name for name in navigation) == sorted(set(PAGES) - {ROOT / "README.md"})
    described = set()
    for page in (tmp_path / "docs" / "api").rglob("*.md"):
        module, *names = re.findall(
            r"\{py:(?:currentmodule|class|function|data|type)\} ([\w.]+)", page.read_text("utf-8")
        )
        described |= {f"{module}.{name}" for name in names}
    snapshot = "".join(path.read_text("utf-8") for path in FOLDER.iterdir())
    public = set(re.findall(r"^ocppj(?:\.[a-z]\w*)*(?:\.[A-Z]\w*)?(?=[.( \n])", snapshot, re.M)) - {"ocppj"}
    assert public - described == set()
    assert len(public) > 1000


def test_every_test_that_the_conformance_page_names_exists():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", PAGES[ROOT / "docs" / "conformance.md"]))
    assert named - set(re.findall(r"def (test_\w+)", sources)) == set()
    assert len(named) > 40


def test_every_limit_and_tolerance_has_its_row():
    assert re.findall(r"^\| `([a-z_]+)` \|", PAGES[ROOT / "docs" / "errors.md"], re.M) == [
        field.name for field in dataclasses.fields(Limits)
    ]
    assert re.findall(r"^\| `([A-Z_]+)` \|", PAGES[ROOT / "docs" / "real-chargers.md"], re.M) == [
        kind.name for kind in Tolerance.ALL
    ]


@pytest.mark.slow
async def test_ctrl_c_ends_the_readmes_csms_quietly(tmp_path):
    port, program = free_port(), tmp_path / "csms.py"
    as_in_a_terminal = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    program.write_text(as_in_a_terminal + BLOCKS["readme_block_1"].replace("9000", str(port)))
    async with python(program, stderr=subprocess.PIPE) as child:
        await until_it_listens(port)
        child.send_signal(signal.SIGINT)
        assert (await child.stderr.read(), await child.wait()) == (b"", 0)
