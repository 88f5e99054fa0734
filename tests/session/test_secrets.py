"""A peer's error may quote a secret that we sent, and the log does not repeat it."""

import pytest

from ocppj import CallError, v16, v21
from ocppj.testing import connect_raw
from tests.support.parties import assert_unanswered, hear, heartbeat, open_csms, until

REFUSAL = '[4,"m","GenericError","hunter2 is short",{"a":1}]'


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        (v16.ChangeConfigurationRequest(key="AuthorizationKey", value="hunter2"), "***"),
        (v16.GetDiagnosticsRequest(location="ftp://me:hunter2@example.com/"), "***"),
        (v16.ChangeConfigurationRequest(key="Colour", value="hunter2"), "hunter2 is short"),
    ],
)
async def test_a_refusal_that_escapes_a_hook_is_logged_without_the_secret(message, shown, caplog):
    async def configure(connection):
        await connection.call(message, message_id="m")

    async with connect_raw(open_csms(on_connect=configure), "CP1", v16.VERSION) as socket:
        await hear(socket)
        await socket.send(REFUSAL)
        await until(lambda: "failed" in caplog.text)
    assert f"GenericError: '{shown}'" in caplog.text
    assert ("hunter2" in caplog.text) == ("hunter2" in shown)
    error = caplog.records[0].exc_info[1]
    assert isinstance(error, CallError)
    assert (error.description, error.details, error.from_peer) == ("hunter2 is short", {"a": 1}, True)


async def test_a_refusal_of_our_reply_is_logged_by_its_code(caplog):
    async with connect_raw(open_csms(heartbeat(v21)), "CP1", v21.VERSION) as socket:
        await assert_unanswered(socket, '[5,"m","GenericError","hunter2 is short",{}]')
    assert caplog.messages == ["CP1: the peer refused our reply 'm': GenericError"]
