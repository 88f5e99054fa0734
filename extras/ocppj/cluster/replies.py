"""Where one connection's requests get their replies, as far as the broker's permissions allow."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from uuid import uuid4

import anyio
from nats.aio.client import Client
from nats.aio.msg import Msg

from ocppj.cluster import envelopes
from ocppj.cluster.client import ERRORS, confirm


@dataclass(slots=True)
class Expected:
    subject: str
    second_subject: str | None
    """On `_INBOX`, for a node that may publish only there."""
    arrived: anyio.Event = field(default_factory=anyio.Event)
    message: Msg | None = None


class Replies:
    def __init__(self, client: Client, prefix: str) -> None:
        name = uuid4().hex
        self._client = client
        self._roots = [envelopes.reply_subject(prefix, name), f"_INBOX.{name}"]
        self._name = name
        self._denials: list[str] = []
        self._numbers = count()
        self._expected: dict[str, Expected] = {}
        self._may_reply_under_prefix = True

    def explains(self, error: Exception) -> bool:
        """Whether this is the broker's answer to one of the trials in `open`."""
        if is_ours := self._name in str(error):
            self._denials.append(str(error).lower())
        return is_ours

    async def open(self) -> None:
        """The broker does not say what is permitted, so this tries it."""
        ours, inbox = self._roots
        for root in self._roots:
            await self._client.subscribe(f"{root}.*", cb=self._take)
        await self._client.publish(f"{ours}.trial")
        await confirm(self._client)
        self._may_reply_under_prefix = not self._is_denied("publish", ours)
        permitted = [root for root in self._roots if not self._is_denied("subscription", root)]
        self._roots = [inbox] if inbox in permitted and not self._may_reply_under_prefix else permitted

    @property
    def can_be_received(self) -> bool:
        return bool(self._roots)

    @contextmanager
    def expecting(self) -> Iterator[Expected]:
        token = str(next(self._numbers))
        first, *second = (f"{root}.{token}" for root in self._roots)
        expected = self._expected[token] = Expected(first, next(iter(second), None))
        try:
            yield expected
        finally:
            del self._expected[token]

    async def answer(self, request: Msg, data: bytes) -> None:
        """A user that may not publish under the prefix may still be allowed responses, so it tries both subjects."""
        second = (request.headers or {}).get(envelopes.SECOND_SUBJECT, "")
        try:
            await self._client.publish(request.reply, data)
            if second.startswith("_INBOX.") and not self._may_reply_under_prefix:
                await self._client.publish(second, data)
        except ERRORS:
            return  # the caller's timeout covers a broker that has gone

    def _is_denied(self, act: str, root: str) -> bool:
        return any(act in denial and root.lower() in denial for denial in self._denials)

    async def _take(self, message: Msg) -> None:
        if expected := self._expected.get(message.subject.rpartition(".")[2]):
            expected.message = expected.message or message
            expected.arrived.set()
