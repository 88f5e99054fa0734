import anyio
import pytest


@pytest.fixture
def no_threads(monkeypatch):
    """A virtual clock would run on while a thread waits for the disk."""

    async def run_here(work, *arguments, limiter=None):
        await anyio.lowlevel.checkpoint()
        return work(*arguments)

    monkeypatch.setattr(anyio.to_thread, "run_sync", run_here)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out box?.db"
