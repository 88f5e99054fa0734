"""The released commits, taken from the git history."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.places import ROOT, SOURCE_ROOTS

RELEASES = ("912d6ce", "4a07978")


@dataclass(frozen=True)
class Release:
    commit: str
    folder: Path

    @property
    def environment(self):
        """For a child process that imports this release's ocppj, and whose coverage is not ours."""
        roots = os.pathsep.join(str(self.folder / root.name) for root in SOURCE_ROOTS)
        inherited = {name: value for name, value in os.environ.items() if name != "COVERAGE_PROCESS_CONFIG"}
        return inherited | {"PYTHONPATH": roots}


def only_release(commit):
    return pytest.mark.parametrize("release", [commit], indirect=True)


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(f"release-{request.param}")
    command = f"git archive {request.param} | tar -x -C '{folder}'"
    subprocess.run(command, shell=True, cwd=ROOT, capture_output=True, check=False)
    if not (folder / "runtime").exists():
        pytest.skip("the git history is not here")
    return Release(request.param, folder)
