import pytest

from tests.support.processes import run_python


@pytest.fixture(scope="session")
def mypy(tmp_path_factory):
    """Runs `mypy --strict` and gives its output. The runs share a cache, since most of each is pydantic and ocppj."""
    cache = tmp_path_factory.mktemp("mypy")
    return lambda *paths, cwd: run_python("-m", "mypy", "--strict", "--cache-dir", cache, *paths, cwd=cwd).stdout
