import asyncio
import subprocess
import sys
from contextlib import asynccontextmanager, suppress

import anyio

from tests.support.places import ROOT


@asynccontextmanager
async def process(*command, cwd=ROOT, **options):
    """A child that is killed when the block ends."""
    child = await asyncio.create_subprocess_exec(*map(str, command), stdout=subprocess.PIPE, cwd=cwd, **options)
    try:
        yield child
    finally:
        with suppress(ProcessLookupError):
            child.kill()
        with anyio.CancelScope(shield=True):
            await child.communicate()


def python(*arguments, **options):
    return process(sys.executable, *arguments, **options)


async def line_from(child):
    with anyio.fail_after(60):
        return (await child.stdout.readline()).decode().strip()


def run_python(*arguments, cwd=ROOT, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=280, check=False, cwd=cwd, **options)


def loaded_by(program):
    """The modules that a program imports, in a process of its own."""
    result = run_python("-c", f"import sys; old = {{*sys.modules}}; {program}; print(*sys.modules.keys() - old)")
    assert result.stderr == ""
    return set(result.stdout.split())
