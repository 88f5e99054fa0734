import pytest

from tests.examples.reference import running


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
async def csms(anyio_backend, tmp_path_factory):
    """One process for a file's tests, each of which has stations of its own."""
    async with running(tmp_path_factory.mktemp("reference")) as csms:
        yield csms
