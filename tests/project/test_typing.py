"""mypy and pyright catch each mistake in tests/programs/mistakes.py, and nothing else there."""

import json
import re
import shutil
import sys

import pytest

from tests.support.places import ROOT, SOURCE_ROOTS
from tests.support.processes import run_python

SOURCE = (ROOT / "tests" / "programs" / "mistakes.py").read_text()
IGNORE = re.compile(r"  # type: ignore\[(.*)\]")
EXPECTED = {number: found[1] for number, line in enumerate(SOURCE.split("\n"), 1) if (found := IGNORE.search(line))}


def unmasked(folder):
    (folder / "mistakes.py").write_text(IGNORE.sub("", SOURCE))
    return folder / "mistakes.py"


@pytest.mark.slow
def test_mypy(tmp_path):
    output = run_python("-m", "mypy", "--strict", "--cache-dir", tmp_path / "cache", unmasked(tmp_path)).stdout
    assert {int(line): code for line, code in re.findall(r"py:(\d+): error: .*\[(.*)\]\n", output)} == EXPECTED
    assert len(EXPECTED) > 20


@pytest.mark.slow
def test_pyright(tmp_path):
    for root in SOURCE_ROOTS:  # pyright wants the package in one piece
        shutil.copytree(root / "ocppj", tmp_path / "ocppj", dirs_exist_ok=True)
    result = run_python(
        "-m", "pyright", "--outputjson", "--pythonpath", sys.executable, unmasked(tmp_path), cwd=tmp_path
    )
    diagnostics = json.loads(result.stdout)["generalDiagnostics"]
    assert {each["range"]["start"]["line"] + 1 for each in diagnostics if each["severity"] == "error"} == set(EXPECTED)
