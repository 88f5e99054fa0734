"""Reading ocppj's log in a test."""

import logging

import anyio

from tests.support.parties import until


def warnings(caplog):
    return [record for record in caplog.records if record.name == "ocppj" and record.levelno >= logging.WARNING]


async def only_warning(caplog, socket=None):
    """The one record about a client, which names its address. `socket` is a `Wire`, whose port is checked too."""
    await until(lambda: warnings(caplog))
    await anyio.wait_all_tasks_blocked()
    (record,) = warnings(caplog)
    port = f"{socket.writer.get_extra_info('sockname')[1]})" if socket else ""
    assert f"(client 127.0.0.1:{port}" in record.getMessage()
    return record
