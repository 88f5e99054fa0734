"""The CSMS must read exactly the identity that the controller has checked."""

from contextlib import suppress
from urllib.parse import unquote, urlsplit

import anyio
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ocppj import Admission, LocalController
from tests.connections.admitting import noting
from tests.support.network import serving, upgrade, wire

PIECES = ["CP1", "CP2", "/", "/", "#", "?", ";", "\\", ".", "..", "%", "%2", "%2F", "%23", "%25", "%2e", "%5C", "%3B"]
PIECES += ["%3F", "%20", "%C3%A9", "+", "@", "|", '"', "{", "\t", "\x7f", "//", "ocpp", "%00", "&", "="]
paths = st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join)


async def pass_through(targets, endpoint):
    checked, read, passed = [], [], []

    async def authenticate(handshake):
        checked.append(handshake.identity)
        return Admission()

    async with serving(noting(read)) as upstream:
        controller = LocalController(upstream.replace("/ocpp", endpoint), authenticate=authenticate, compression=False)
        async with serving(controller) as url:
            for target in targets:
                checked.clear()
                read.clear()
                with suppress(OSError):
                    async with wire(url, upgrade().replace(b"/ocpp/CP1", target.encode())) as socket:
                        assert b" 500 " not in socket.response
                        assert bool(read) == (b" 101 " in socket.response)
                for handshake in read:
                    assert [handshake.identity] == checked
                    # So does a server that gives these characters a meaning, since none is left.
                    assert set(handshake.path).isdisjoint("#;\\")
                    assert unquote(urlsplit(handshake.path).path.rstrip("/").rpartition("/")[2]) == checked[0]
                    assert handshake.path.startswith(f"{endpoint}/")
                    passed.append(handshake.path)
    return passed


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(["/ocpp/", "/", ""]), paths).map("".join), min_size=12), st.booleans())
@example(["/ocpp/CP2#/CP1", "/ocpp/CP2;/CP1", "/ocpp/CP2\\CP1", "/ocpp/CP2#CP1", "//CP2/CP1"], True)
def test_whatever_the_path_holds(targets, has_endpoint):
    anyio.run(pass_through, targets, "/ocpp" if has_endpoint else "")


@pytest.mark.parametrize(
    ("target", "upstream"),
    [
        ("/ocpp/CP2#/CP1", "/ocpp/CP1"),
        ("/ocpp/CP2#CP1", "/ocpp/CP2%23CP1"),
        ("/ocpp/100%", "/ocpp/100%25"),
        ("/ocpp/%2541", "/ocpp/%2541"),
        ("/ocpp/site/DE*A+B@1/", "/ocpp/site/DE*A+B@1/"),
    ],
)
async def test_an_ordinary_path_keeps_its_spelling(target, upstream):
    assert await pass_through([target], "/ocpp") == [upstream]
