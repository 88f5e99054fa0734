"""Credentials, TLS and narrow permissions at the broker."""

import base64
import json
import os
import traceback

import nats
import nkeys
import pytest

from ocppj import NotConnected, Unauthorized, v16
from ocppj.cluster import NatsCluster
from tests.cluster.nodes import ACCEPTED, answered, charger_on, node
from tests.support.broker import Broker
from tests.support.logs import warnings
from tests.support.parties import RESET, open_csms, until
from tests.support.pki import Pki

NARROW = ["ocppj.v1.call.>", "ocppj.v1.news"]


USERS = {
    "anything": {"publish": [">"], "subscribe": [">"]},
    "prefix": {"publish": ["ocppj.>"], "subscribe": ["ocppj.>"]},
    "inbox": {"publish": [*NARROW, "_INBOX.>"], "subscribe": [*NARROW, "_INBOX.>"]},
    "listens widely": {"publish": [*NARROW, "_INBOX.>"], "subscribe": [">"]},
    "responds": {"publish": ["ocppj.v1.news"], "subscribe": NARROW, "allow_responses": True},
    "only calls": {"publish": ["ocppj.v1.call.>"], "subscribe": ["ocppj.v1.reply.>"]},
}


@pytest.fixture(scope="module")
def strict_broker(tmp_path_factory):
    users = [{"user": name, "password": "p", "permissions": permissions} for name, permissions in USERS.items()]
    file = tmp_path_factory.mktemp("nats") / "nats.conf"
    file.write_text(json.dumps({"authorization": {"users": users}}))
    with Broker("-c", file) as running:
        yield running


@pytest.mark.parametrize(
    ("caller", "holder", "subject"),
    [
        ("anything", "anything", "ocppj.v1.reply."),
        ("prefix", "prefix", "ocppj.v1.reply."),
        ("only calls", "prefix", "ocppj.v1.reply."),
        ("anything", "responds", "ocppj.v1.reply."),
        ("inbox", "inbox", "_INBOX."),
        ("listens widely", "listens widely", "_INBOX."),
        ("inbox", "responds", "_INBOX."),
        ("anything", "inbox", "_INBOX."),
    ],
)
async def test_replies_travel_where_the_permissions_allow(strict_broker, caller, holder, subject, caplog):
    url, seen = strict_broker.url, []

    async def note(message):
        seen.append(message.subject)

    spy = await nats.connect(url, user="anything", password="p")
    async with NatsCluster(url, user=holder, password="p") as held, charger_on(open_csms(cluster=held)) as socket:
        async with NatsCluster(url, user=caller, password="p") as cluster:
            await spy.subscribe(">", cb=note)
            await spy.flush()
            await spy.flush()
            assert (await answered(cluster, socket, ACCEPTED)).status == "Accepted"
            await until(lambda: any(each.startswith(subject) for each in seen))
    await spy.close()
    assert caller != holder or warnings(caplog) == []


async def test_a_user_that_can_hear_no_reply_sends_no_call(strict_broker):
    async with NatsCluster(strict_broker.url, user="responds", password="p") as cluster:
        with pytest.raises(NotConnected, match="may subscribe neither"):
            await cluster.call("CP1", RESET)


def key_pair(kind):
    return nkeys.from_seed(bytearray(seed := nkeys.encode_seed(os.urandom(32), kind))), seed.decode()


def token(issuer, subject, kind):
    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    details = {"account": {"limits": unlimited | {"conn": -1, "wildcards": True}}, "user": unlimited}.get(kind, {})
    body = {"iss": issuer.public_key.decode(), "sub": subject.public_key.decode(), "iat": 1}
    parts = ({"typ": "JWT", "alg": "ed25519-nkey"}, body | {"nats": {"type": kind, "version": 2, **details}})
    signed = b".".join(encoded(json.dumps(part).encode()) for part in parts)
    return (signed + b"." + encoded(issuer.sign(signed))).decode()


@pytest.mark.slow
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
async def test_a_credentials_file(tmp_path, line_end, caplog):
    (operator, _), (account, _), (user, seed) = map(
        key_pair, (nkeys.PREFIX_BYTE_OPERATOR, nkeys.PREFIX_BYTE_ACCOUNT, nkeys.PREFIX_BYTE_USER)
    )
    accounts = {account.public_key.decode(): token(operator, account, "account")}
    settings = {"operator": token(operator, operator, "operator"), "resolver": "MEMORY", "resolver_preload": accounts}
    (tmp_path / "nats.conf").write_text(json.dumps(settings))
    lines = ["-----BEGIN NATS USER JWT-----", token(account, user, "user"), "------END NATS USER JWT------", ""]
    lines += ["-----BEGIN USER NKEY SEED-----", seed, "------END USER NKEY SEED------"]
    file = tmp_path / "user.creds"
    with Broker("-c", tmp_path / "nats.conf") as broker:
        with pytest.raises(Unauthorized):
            await NatsCluster(broker.url).__aenter__()
        file.write_text("not yet written\n")
        async with NatsCluster(broker.url, credentials_file=file) as cluster:
            assert "is not a NATS credentials file" in caplog.text
            file.write_bytes(line_end.join(lines).encode())
            await until(lambda: cluster.is_connected)
    assert seed not in caplog.text


async def test_credentials_tls_and_prefix(tmp_path, caplog):
    pki = Pki(tmp_path)
    pem = pki.issue()
    with Broker("--user", "u", "--pass", "s3cret", "--tls", "--tlscert", pem, "--tlskey", pem) as broker:
        options = {"user": "u", "password": "s3cret", "tls": pki.client_tls()}
        async with (
            NatsCluster(broker.url, prefix="a.b", **options) as held,
            charger_on(open_csms(cluster=held)) as socket,
            NatsCluster(broker.url, prefix="a.b", **options) as same,
            NatsCluster(broker.url, **options) as other,
        ):
            assert (await answered(same, socket, ACCEPTED)).status == "Accepted"
            with pytest.raises(NotConnected, match="any node"):
                await other.call("CP1", RESET)
        with pytest.raises(Unauthorized):
            await NatsCluster(broker.url, **options | {"password": "wrong s3cret"}).__aenter__()
    assert "s3cret" not in caplog.text
    for mistake in ({"url": "http://host"}, {"url": broker.url, "prefix": "a.*"}):
        with pytest.raises(ValueError, match=r"URL|prefix"):
            NatsCluster(**mistake)


async def test_a_refusal_from_another_node_does_not_show_the_secret_that_it_quotes(broker):
    request = v16.ChangeConfigurationRequest(key="AuthorizationKey", value="hunter2")
    async with node(broker) as (csms, _), node(broker) as (_, other), charger_on(csms) as socket:
        error = await answered(other, socket, '[4,"m","GenericError","hunter2 is short",{}]', request)
    assert (error.description, error.from_peer) == ("hunter2 is short", True)
    assert "hunter2" not in "".join(traceback.format_exception(error))
