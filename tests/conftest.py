import gc
import subprocess

import pytest
from hypothesis import HealthCheck, settings

from tests.support.clock import pytest_addoption, skip, stalls  # noqa: F401
from tests.support.parties import backend
from tests.support.places import ROOT

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # a full collection of all that was imported would outlast the short timeouts in some tests


@pytest.fixture
def anyio_backend(request):
    return backend(getattr(request, "param", "asyncio"))


@pytest.fixture(params=["websockets", "picows", "asgi"])
def host(request):
    """Each way to serve a CSMS."""
    return request.param


@pytest.fixture(params=["websockets", "picows"])
def engine(request):
    return request.param


@pytest.fixture
def untraced(monkeypatch):
    """For a test that starts many processes and kills them: they would be slow to start, and report no coverage."""
    monkeypatch.delenv("COVERAGE_PROCESS_CONFIG", raising=False)


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    """A folder with its `runtime`, `generated` and API snapshot."""
    folder = tmp_path_factory.mktemp("release")
    command = f"git archive 912d6ce runtime generated tests/project/api | tar -x -C '{folder}'"
    subprocess.run(command, shell=True, cwd=ROOT, capture_output=True, check=False)
    if not (folder / "runtime").exists():
        pytest.skip("the git history is not here")
    return folder
