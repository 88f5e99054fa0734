"""What a line means, and carrying it out on the server's stations. The prompt and scripts share this."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import anyio

from ocppj.cli.bindings import load_versions
from ocppj.cli.console.help import OVERVIEW, show_help
from ocppj.cli.console.requests import Command, CommandError, Word, as_word, build, commands_of, split
from ocppj.cli.terminal import say, table
from ocppj.controller import LocalController
from ocppj.controller.relay import Relay
from ocppj.model.base import Model
from ocppj.model.errors import CallError, InvalidPayload, OcppError, did_you_mean, quote
from ocppj.model.values import is_unicode
from ocppj.model.version import Version
from ocppj.roles.csms import Csms
from ocppj.rules import Violation, violations
from ocppj.session.hooks import Call, Observer, Proceed, RawFrame
from ocppj.session.record import LOGGER
from ocppj.wire.dialects import CALLRESULT

AnyServer: TypeAlias = Csms | LocalController


def versions_of(server: AnyServer) -> list[Version]:
    if isinstance(server, Csms):
        return [routes.version for routes in server._routes.values()]
    return list(server._versions.values())


def add_observer(server: AnyServer, observer: Observer) -> None:
    """The server's own observer stays. Each sees every frame, even if the other fails."""
    earlier = server._endpoint.observer

    def both(raw: RawFrame) -> None:
        try:
            observer(raw)
        finally:
            if earlier is not None:
                earlier(raw)

    server._endpoint = replace(server._endpoint, observer=both)


BOOT_SECONDS = 2
POLL_SECONDS = 0.05


class Stations:
    """The stations of the server that the console belongs to.

    It is also an observer, which learns when a new connection has had its first answer.
    """

    def __init__(self, server: AnyServer) -> None:
        self.server = server
        # A local controller may relay a version for which it has no models.
        served = [each if each.actions else load_versions(each.name)[0] for each in versions_of(server)]
        self.versions = {each.name: each for each in sorted(served, key=lambda each: each.name)}
        self._connections: Mapping[str, object] = server._server.connections
        self._settled: dict[str, object] = {}

    def __call__(self, raw: RawFrame) -> None:
        if raw.direction == "outgoing" and raw.data[:2] == f"[{CALLRESULT}":
            self._settle(raw.identity)

    @property
    def identities(self) -> list[str]:
        return sorted(self._connections)

    def version_of(self, identity: str) -> Version | None:
        """None if the station is not connected."""
        if identity not in self._connections:
            return None
        if isinstance(self.server, Csms):
            return self.server.connections[identity].version
        return self.versions[cast(Relay, self._connections[identity])._station.version.name]

    async def wait_for(self, identity: str, seconds: float) -> None:
        """Until it is connected, or the time is over. A station ignores commands while it boots, so a new connection
        is also given a moment to have its first request answered."""
        with anyio.move_on_after(seconds):
            while identity not in self._connections:  # noqa: ASYNC110 - a user's own server has no event to wait for
                await anyio.sleep(POLL_SECONDS)
        with anyio.move_on_after(BOOT_SECONDS):
            while self._is_new(identity):  # noqa: ASYNC110
                await anyio.sleep(POLL_SECONDS)
        self._settle(identity)

    def _is_new(self, identity: str) -> bool:
        return identity in self._connections and self._settled.get(identity) is not self._connections[identity]

    def _settle(self, identity: str) -> None:
        if not self._is_new(identity):
            return
        if len(self._settled) > 2 * len(self._connections):  # forget those that have left
            self._settled = {name: each for name, each in self._settled.items() if self._connections.get(name) is each}
        self._settled[identity] = self._connections[identity]


MAX_VIOLATIONS = 20


def show_violations(identity: str, message: object) -> list[Violation]:
    """Print the first rules of the standard's text that a message breaks, and return them."""
    found = violations(message)[:MAX_VIOLATIONS] if isinstance(message, Model) else []
    for violation in found:
        say(f"{identity}    breaks a rule at {violation}", "yellow")
    return found


async def show_stations_violations(call: Call, proceed: Proceed) -> Model | None:
    """A middleware for what stations send: their requests, and their responses to commands."""
    if call.direction == "incoming":
        show_violations(call.identity, call.request)
        return await proceed(call.request)
    response = await proceed(call.request)
    show_violations(call.identity, response)
    return response


OWN_WORDS = {
    "help": "Explain an action, a field or a key",
    "quit": "Stop the server",
    "sleep": "Pause a script",
    "stations": "List the stations that are connected",
}
MAX_SLEEP = 86_400


@dataclass(frozen=True, slots=True)
class Send:
    """A line that sends a command to a station."""

    identity: str
    version: Version
    command: Command


@dataclass(frozen=True, slots=True)
class Sleep:
    """A line that pauses a script."""

    seconds: float


class Quit:
    """The line that stops the server."""


def words_of(line: str) -> list[Word]:
    """Empty for a blank line or a comment."""
    if line.lstrip().startswith("#"):
        return []
    if not is_unicode(line):
        raise CommandError("the line is not UTF-8")
    words = split(line)
    if flaw := next((word.flaw for word in words if word.flaw), None):
        raise CommandError(flaw)
    return words


def is_own(word: Word) -> bool:
    """In quotes, the same word is a station's identity."""
    return word.text in OWN_WORDS and not word.is_quoted


def typed_identity(identity: str) -> str:
    return f'"{identity}"' if identity in OWN_WORDS else as_word(identity)


class Console:
    """The interpreter of typed lines. `timeout` is how many seconds a command waits for its reply."""

    def __init__(self, stations: Stations, timeout: float) -> None:
        self.stations = stations
        self.timeout = timeout

    def interpret(self, words: Sequence[Word]) -> Send | Sleep | Quit | None:
        """Print what a line asks to be shown, or return what is to be done. Raises `CommandError`."""
        if not is_own(words[0]):
            return self._request(words[0].text, words[1:])
        match [word.text if word.name is None else "" for word in words]:
            case ["help", *topic]:
                self._help(topic)
            case ["stations"]:
                self._list()
            case ["quit"]:
                return Quit()
            case ["sleep", *rest]:
                return Sleep(_seconds(rest))
            case _:
                raise CommandError(f"nothing follows {words[0].text}; put a station of that name in quotes")
        return None

    async def send(self, send: Send) -> str | None:
        """Returns why there was no response, if there was none. The traffic shows the response itself.

        A command that breaks a rule is sent all the same, since someone may want to see what the charger does.
        """
        subject = f"{send.identity} {send.command.action}"
        shown = show_violations(send.identity, send.command.request)
        try:
            await self.stations.server.call(send.identity, send.command.request, timeout=self.timeout)
        except CallError as error:  # the description may quote a secret
            return f"{subject} was refused with {CallError(error.code)}"
        except InvalidPayload as error:
            if shown and str(shown[0]) in str(error):  # a user's own server may have `rules.enforce`
                return f"{subject} was not sent: {error}"
            return f"{subject} got an invalid response: {error}"
        except OcppError as error:
            return f"{subject} failed: {error}"
        except Exception:  # a user's middleware must not take the server down
            LOGGER.exception("%s failed", subject)
            return f"{subject} failed"
        return None

    def versions_for(self, topic: Sequence[str]) -> tuple[list[Version], Sequence[str]]:
        """The versions that `help` explains, and the rest of the topic. By default they are those in use."""
        stations = self.stations
        if topic and (chosen := stations.version_of(topic[0]) or stations.versions.get(topic[0])):
            return [chosen], topic[1:]
        in_use = set(map(stations.version_of, stations.identities))
        return [each for each in stations.versions.values() if each in in_use or not in_use], topic

    def _request(self, identity: str, rest: Sequence[Word]) -> Send:
        version = self.stations.version_of(identity)
        if version is None:
            raise CommandError(self._absent(identity, is_alone=not rest))
        if not rest or rest[0].name is not None or rest[0].is_json:
            raise CommandError(f"an action must follow the station (see: help {typed_identity(identity)})")
        return Send(identity, version, build(version, rest[0].text, rest[1:]))

    def _absent(self, name: str, is_alone: bool) -> str:
        identities = self.stations.identities
        if any(name in commands_of(version) for version in self.stations.versions.values()):
            return f"the station comes first, as in: {typed_identity(identities[0]) if identities else 'CP1'} {name}"
        hint = did_you_mean(name, [*identities[:1000], *OWN_WORDS])
        if is_alone:
            return f"{quote(name, 60)} is neither a command nor a connected station{hint or ' (see: help)'}"
        return f"{quote(name, 60)} is not connected{hint}"

    def _help(self, topic: Sequence[str]) -> None:
        if topic:
            show_help(*self.versions_for(topic))
        else:
            for line in OVERVIEW.splitlines():
                say(line)

    def _list(self) -> None:
        found = [(identity, self.stations.version_of(identity)) for identity in self.stations.identities]
        if found:
            table(("Station", "OCPP"), [(typed_identity(name), version.name) for name, version in found if version])
        else:
            say("No station is connected.")


def _seconds(texts: Sequence[str]) -> float:
    with suppress(ValueError):
        if len(texts) == 1 and 0 <= float(texts[0]) <= MAX_SLEEP:
            return float(texts[0])
    raise CommandError(f"expected: sleep SECONDS, with at most {MAX_SLEEP}")
