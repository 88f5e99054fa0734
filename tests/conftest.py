import gc

import pytest
from hypothesis import HealthCheck, settings

from tests.support.clock import pytest_addoption, skip, stalls  # noqa: F401
from tests.support.parties import backend
from tests.support.releases import release  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # a full collection of all that was imported would outlast the short timeouts in some tests


@pytest.fixture
def anyio_backend(request):
    return backend(getattr(request, "param", "asyncio"))


@pytest.fixture(params=["built-in", "asgi"])
def host(request):
    """Each way to serve a CSMS."""
    return request.param
