import pytest

from tests.support.parties import backend


@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return backend(request.param)
