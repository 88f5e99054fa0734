"""Signed messages. jwcrypto is the second JOSE implementation."""

import base64
import hashlib
import json
import ssl
from functools import cache

import anyio
import pytest
import trustme
from jwcrypto import jwk, jws
from websockets.asyncio.server import serve

from ocppj import CallError, LocalController, Station, Tolerance, allow_anyone, v16, v21, v201
from ocppj.signing import BadSignature, Signing, verify
from ocppj.testing import connect, connect_raw
from tests.support.network import charger, close_code, serving
from tests.support.parties import STREAM, ask, call, echo, handler, hear, heartbeat, open_csms, outcome, transfer, until
from tests.support.pki import Pki
from tests.support.processes import run_python

PAYLOAD = '{"vendorId":"test","data":"é"}'


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class Party:
    def __init__(self, algorithm):
        kind = trustme.KeyType.ECDSA if algorithm == "ES256" else trustme.KeyType.RSA
        leaf = trustme.CA().issue_cert("signer.invalid", key_type=kind)
        self.algorithm, self.key, self.certificate = (
            algorithm,
            leaf.private_key_pem.bytes(),
            leaf.cert_chain_pems[0].bytes(),
        )
        self.thumbprint = b64(hashlib.sha256(ssl.PEM_cert_to_DER_cert(self.certificate.decode())).digest())

    def signing(self, **options):
        return Signing(key=self.key, certificate=self.certificate, algorithm=self.algorithm, **options)

    def header(self, kind=2, **changes):
        known = {
            "alg": self.algorithm,
            "OCPPAction": "DataTransfer",
            "OCPPMessageTypedId": kind,
            "x5t#S256": self.thumbprint,
        }
        return {name: value for name, value in (known | changes).items() if value is not None}

    def sign(self, payload=PAYLOAD, kind=2, key=None, **changes):
        token = jws.JWS(payload)
        token.add_signature(key or jwk.JWK.from_pem(self.key), protected=json.dumps(self.header(kind, **changes)))
        return json.loads(token.serialize())

    def read(self, flattened):
        token = jws.JWS()
        token.deserialize(json.dumps(flattened), jwk.JWK.from_pem(self.certificate))
        return token.jose_header, json.loads(token.payload)


@cache
def party(name, algorithm="ES256"):
    return Party(algorithm)


def noting(contexts, v=v201, side="Csms"):
    async def note(request, context):
        contexts.append(context)

    return echo(v, side, note)


def raw(contexts, v=v201, **options):
    return connect_raw(open_csms(noting(contexts, v), **options), "CP1", v.VERSION)


@pytest.mark.parametrize("algorithm", ["ES256", "RS256", "RS384"])
async def test_each_algorithm_against_jwcrypto_in_both_directions(algorithm):
    ours, theirs, contexts, results = party("ours", algorithm), party("theirs", algorithm), [], []
    csms = open_csms(noting(contexts), signing=ours.signing(trusted=[theirs.certificate], require=True))
    async with connect_raw(csms, "CP1", v201.VERSION) as socket, anyio.create_task_group() as tasks:
        _, _, reply = await ask(socket, call("a", "DataTransfer-Signed", theirs.sign()))
        assert ours.read(reply) == (ours.header(3), {"status": "Accepted", "data": "é"})
        tasks.start_soon(outcome, results, csms.call("CP1", transfer("é", v201), message_id="b"))
        _, _, action, request = await hear(socket)
        assert (action, ours.read(request)) == ("DataTransfer-Signed", (ours.header(2), json.loads(PAYLOAD)))
        await socket.send(json.dumps([3, "b", theirs.sign('{"status":"Rejected"}', 3)]))
    assert results[0].status == "Rejected"
    signature = contexts[0].signature
    assert (signature.verified, signature.signer) == (True, theirs.certificate)
    verified = verify(signature.jws, [ours.certificate, theirs.certificate.decode()])
    assert (verified.action, verified.message_type, verified.payload) == ("DataTransfer", 2, PAYLOAD)
    assert "é" not in repr(verified)
    with pytest.raises(BadSignature, match="unknown"):
        verify(signature.jws, [ours.certificate])


@pytest.mark.parametrize("v", [v201, v21])
@pytest.mark.parametrize("extension", [[], [{"any": 1}]])
async def test_without_keys_it_is_unwrapped_and_unverified(v, extension):
    contexts, token = [], party("theirs").sign()
    async with raw(contexts, v) as socket:
        reply = await ask(socket, json.dumps([2, "a", *extension, "DataTransfer-Signed", token]))
        assert reply == [3, "a", {"status": "Accepted", "data": "é"}]
        for broken in ({}, {"payload": "a"}, {"payload": "_w"}, {"payload": b64(b"[]")}, {"payload": 1234}, None):
            assert (await ask(socket, json.dumps([2, "b", "DataTransfer-Signed", broken])))[2] == "FormatViolation"
    assert (contexts[0].signature.verified, json.loads(contexts[0].signature.jws)) == (False, token)


@pytest.mark.slow
def test_unwrapping_needs_no_extra():
    script = f"""
import sys
sys.modules["joserfc"] = sys.modules["cryptography"] = None
import anyio
from ocppj import v201, testing
from tests.support.parties import ask, echo, open_csms
async def main():
    async with testing.connect_raw(open_csms(echo(v201)), "CP1", v201.VERSION) as socket:
        print((await ask(socket, {call("a", "DataTransfer-Signed", party("theirs").sign())!r}))[0])
anyio.run(main)
import ocppj.signing
"""
    result = run_python("-c", script)
    assert (result.stdout, "needs ocppj's extra 'signing'" in result.stderr) == ("3\n", True)


async def test_16_knows_no_signed_actions():
    async with raw([], v16) as socket:
        assert (await ask(socket, call("a", "DataTransfer-Signed", party("theirs").sign())))[2] == "NotImplemented"


def unsigned_by_hand(theirs, header):
    return theirs.sign() | {"protected": b64(json.dumps(header).encode())}


FORGERIES = {
    "changed payload": lambda p, text, kind: p.sign(text, kind) | {"payload": b64(text.replace("é", "x").encode())},
    "other action": lambda p, text, kind: p.sign(text, kind, OCPPAction="Heartbeat"),
    "other type": lambda p, text, kind: p.sign(text, 5 - kind),
    "no action": lambda p, text, kind: p.sign(text, kind, OCPPAction=None),
    "unknown signer": lambda p, text, kind: party("stranger").sign(text, kind),
    "borrowed thumbprint": lambda p, text, kind: p.sign(text, kind, key=jwk.JWK.from_pem(party("stranger").key)),
    "unnamed stranger": lambda p, text, kind: party("stranger").sign(text, kind, **{"x5t#S256": None}),
    "bad thumbprint": lambda p, text, kind: p.sign(text, kind, **{"x5t#S256": "short"}),
    "none": lambda p, text, kind: unsigned_by_hand(p, p.header(kind, alg="none")) | {"signature": ""},
    "HS256": lambda p, text, kind: p.sign(text, kind, alg="HS256", key=jwk.JWK(kty="oct", k=b64(p.certificate))),
    "wrong kind of key": lambda p, text, kind: unsigned_by_hand(p, p.header(kind, alg="RS256")),
    "list for alg": lambda p, text, kind: unsigned_by_hand(p, p.header(kind, alg=["ES256"])),
    "unencoded payload": lambda p, text, kind: unsigned_by_hand(p, p.header(kind, b64=False, crit=["b64"])),
    "header is a list": lambda p, text, kind: unsigned_by_hand(p, ["alg"]),
    "not a JWS": lambda p, text, kind: {"protected": 1, "payload": None, "signature": []},
    "unsigned": lambda p, text, kind: json.loads(text),
}


@pytest.mark.parametrize("name", FORGERIES)
async def test_a_forgery_is_a_security_error_in_a_request_and_fails_the_call_in_a_reply(name):
    theirs, contexts, results = party("theirs"), [], []
    signing = party("ours").signing(trusted=[theirs.certificate], require=True)
    csms = open_csms(noting(contexts, v21), signing=signing, tolerance=Tolerance.ALL)
    async with connect_raw(csms, "CP1", v21.VERSION) as socket, anyio.create_task_group() as tasks:
        action = "DataTransfer" if name == "unsigned" else "DataTransfer-Signed"
        assert (await ask(socket, call("a", action, FORGERIES[name](theirs, PAYLOAD, 2))))[:3] == [
            4,
            "a",
            "SecurityError",
        ]
        tasks.start_soon(outcome, results, csms.call("CP1", transfer("x", v21), message_id="b"))
        await hear(socket)
        forged = FORGERIES[name](theirs, '{"status":"Accepted","data":"é"}', 3)
        assert (await ask(socket, json.dumps([3, "b", forged])))[:3] == [5, "b", "SecurityError"]
    assert (contexts, type(results[0]), results[0].code) == ([], CallError, "SecurityError")


@pytest.mark.parametrize("algorithm", ["ES256", "RS256"])
async def test_a_signature_that_names_no_certificate_is_tried_against_the_trusted_ones(algorithm):
    theirs, contexts = party("theirs", algorithm), []
    others = [party("stranger").certificate, party("stranger", "RS256").certificate]
    signed = theirs.sign(**{"x5t#S256": None})
    csms = open_csms(noting(contexts), signing=Signing(trusted=[*others, theirs.certificate], require=True))
    async with connect_raw(csms, "CP1", v201.VERSION) as socket:
        assert (await ask(socket, call("a", "DataTransfer-Signed", signed)))[0] == 3
    assert (contexts[0].signature.verified, contexts[0].signature.signer) == (True, theirs.certificate)
    assert verify(contexts[0].signature.jws, [*others, theirs.certificate]).payload == PAYLOAD


def test_only_so_many_certificates_are_tried():
    theirs, others = party("theirs"), [party(number).certificate for number in range(32)]
    signed = json.dumps(theirs.sign(**{"x5t#S256": None}))
    assert verify(signed, [*others[1:], theirs.certificate]).signer == theirs.certificate
    with pytest.raises(BadSignature, match="none of the first 32"):
        verify(signed, [*others, theirs.certificate])


async def test_chosen_actions_are_signed_and_so_is_any_reply_to_a_signed_request():
    ours, frames = party("ours"), []
    csms = open_csms(heartbeat(v201), echo(v201), signing=ours.signing(actions=[]), observer=frames.append)
    async with connect(
        csms, Station("ws://test", "CP1", versions=[v201.VERSION], signing=ours.signing(actions=["DataTransfer"]))
    ) as cp:
        await cp.call(v201.HeartbeatRequest())
        assert len((await cp.call(transfer("x" * 500_000, v201))).data) == 500_000
    assert ['"signature"' in frame.data for frame in frames] == [False, False, True, True]


async def test_a_large_message_and_a_send_are_verified():
    ours, contexts = party("ours"), []
    signing = ours.signing(trusted=[ours.certificate], require=True)
    streams = handler(v21.NotifyPeriodicEventStreamHandler, lambda _, context: contexts.append(context))
    async with connect(
        open_csms(echo(v21), streams, signing=signing),
        Station("ws://test", "CP1", versions=[v21.VERSION], signing=signing),
    ) as cp:
        await cp.send(STREAM)
        assert len((await cp.call(transfer("x" * 500_000, v21))).data) == 500_000
        await until(lambda: contexts)
    assert verify(contexts[0].signature.jws, [ours.certificate]).message_type == 6


@pytest.mark.parametrize(
    ("found", "verdict"), [("theirs", 3), ("stranger", "SecurityError"), (None, "SecurityError"), (0, "InternalError")]
)
async def test_a_lookup_function(found, verdict):
    async def lookup(thumbprint):
        assert (thumbprint, found) != (party("theirs").thumbprint, 0)
        return party(found).certificate if found else None

    async with raw([], signing=Signing(lookup=lookup)) as socket:
        assert verdict in await ask(socket, call("a", "DataTransfer-Signed", party("theirs").sign()))
        assert (await ask(socket, call("b", "DataTransfer", {"vendorId": "v"})))[0] == 3


async def test_under_require_16_is_not_negotiated():
    signing = Signing(trusted=[party("ours").certificate], require=True)
    async with serving(open_csms(heartbeat(v16), heartbeat(v201), signing=signing)) as url:
        async with charger(url, subprotocols=["ocpp1.6", "ocpp2.0.1"]) as both, charger(url, "old") as old:
            assert (both.subprotocol, await close_code(old)) == ("ocpp2.0.1", 1002)
    with pytest.raises(ValueError, match=r"1\.6 cannot be signed"):
        Station("ws://test", "CP1", versions=[v16.VERSION], signing=signing)


@pytest.mark.parametrize("tampered", [None, 2, 3])
async def test_a_change_made_by_a_relay_is_caught(tampered):
    station_keys, csms_keys, contexts, results = party("theirs"), party("ours"), [], []

    def alter(text):
        frame = json.loads(text)
        if frame[0] == tampered:
            honest = base64.urlsafe_b64decode(frame[-1]["payload"] + "==")
            frame[-1]["payload"] = b64(honest.replace(b"100", b"999"))
        return json.dumps(frame)

    async def meddle(near):
        async with charger(upstream, subprotocols=["ocpp2.0.1"]) as far:
            async for text in near:
                await far.send(alter(text))
                await near.send(alter(await far.recv()))

    csms = open_csms(noting(contexts), signing=csms_keys.signing(trusted=[station_keys.certificate], require=True))
    async with serving(csms) as upstream, serve(meddle, "127.0.0.1", 0, subprotocols=["ocpp2.0.1"]) as middle:
        controller = LocalController(f"ws://127.0.0.1:{middle.sockets[0].getsockname()[1]}", authenticate=allow_anyone)
        signing = station_keys.signing(trusted=[csms_keys.certificate], require=True)
        async with serving(controller) as url, Station(url, "CP1", versions=[v201.VERSION], signing=signing) as station:
            await outcome(results, station.call(transfer("100 kWh", v201)))
    assert (results[0].code == "SecurityError") if tampered else (results[0].data == "100 kWh")
    assert len(contexts) == (tampered != 2)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        (lambda p: {"key": p.key}, "both"),
        (lambda p: {"key": p.key[:-40], "certificate": p.certificate}, "private key"),
        (lambda p: {"key": p.key, "certificate": p.key}, "not a certificate"),
        (lambda p: {"key": party("stranger").key, "certificate": p.certificate}, "does not belong"),
        (lambda p: {"key": p.key, "certificate": p.certificate, "algorithm": "RS256"}, "signs with ES256"),
        (lambda p: {"trusted": p.certificate}, "a list"),
        (lambda p: {"trusted": [1]}, "PEM text"),
        (lambda p: {"actions": "Heartbeat"}, "a list"),
        (lambda p: {"require": True}, "trusted"),
    ],
)
def test_mistakes_are_errors_that_show_no_key(options, text):
    with pytest.raises((ValueError, TypeError), match=text) as caught:
        Signing(**options(party("ours")))
    assert "PRIVATE" not in str(caught.value) + repr(party("ours").signing())


async def test_the_signing_key_is_independent_of_the_tls_key(tmp_path):
    pki, meter, contexts = Pki(tmp_path), party("theirs"), []
    csms = open_csms(noting(contexts), signing=Signing(trusted=[meter.certificate], require=True))
    async with serving(csms, tls=pki.server_tls(mutual=True)) as url:
        options = {"versions": [v201.VERSION], "tls": pki.client_tls(pki.station()), "signing": meter.signing()}
        async with Station(url, "CP1", **options) as station:
            await station.call(transfer("x", v201))
    assert (contexts[0].signature.verified, contexts[0].signature.signer) == (True, meter.certificate)
