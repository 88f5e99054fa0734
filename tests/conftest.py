import gc

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # a full collection of all that was imported would outlast the short timeouts in some tests


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(params=["websockets", "picows", "asgi"])
def host(request):
    """Each way to serve a CSMS."""
    return request.param


@pytest.fixture(params=["websockets", "picows"])
def engine(request):
    return request.param
