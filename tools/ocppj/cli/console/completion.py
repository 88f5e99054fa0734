"""What can follow at the cursor: a station, an action, a field, or a value."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from ocppj.cli.console.commands import OWN_WORDS, Console, is_own, typed_identity
from ocppj.cli.console.help import (
    Setting,
    attribute_docstring,
    class_docstring,
    fields_in_order,
    settings_of,
    summary,
    topics_of,
)
from ocppj.cli.console.requests import (
    CommandError,
    FieldPath,
    Word,
    as_word,
    commands_of,
    first_item,
    follow,
    spelt,
    split,
)
from ocppj.cli.terminal import printable
from ocppj.model import shapes
from ocppj.model.version import Action, Version

MAX_OFFERS = 500

GivenValues: TypeAlias = dict[tuple[str | int, ...], str]
"""The values that a line already has, by their path."""


class Candidate(NamedTuple):
    """One completion, with the note that is shown beside it."""

    name: str
    note: str = ""
    typed: str | None = None
    """What goes into the line, if that is more than the name."""


class ConsoleCompleter(Completer):
    """The prompt's completer, for stations, actions, fields and values."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._stations = console.stations

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        line = document.current_line_before_cursor
        words = split(line)
        current = words.pop() if words and words[-1].end == len(line) else Word(len(line), len(line), None, "")
        if current.is_json or (current.is_quoted and words):
            return
        try:
            begun, offers = self._offers(words, current)
        except CommandError:
            return
        replaced = len(begun) if words else len(line) - current.start
        for offer in _matching(offers, begun)[:MAX_OFFERS]:
            yield Completion(offer.typed or offer.name, -replaced, printable(offer.name), printable(offer.note))

    def _offers(self, before: Sequence[Word], current: Word) -> tuple[str, Iterable[Candidate]]:
        """The end of the line that an offer replaces, and the offers."""
        if not before:
            own = [Candidate(word, note) for word, note in OWN_WORDS.items() if word != "sleep"]
            return current.text, [*self._identities(), *own]
        if is_own(before[0]):
            is_help = before[0].text == "help" and current.name is None
            return self._topics([word.text for word in before[1:]], current.text) if is_help else ("", [])
        version = self._stations.version_of(before[0].text)
        if version is None or (len(before) == 1 and current.name is not None):
            return "", []
        if len(before) == 1:
            actions = commands_of(version).items()
            return current.text, [Candidate(name, class_docstring(action.request)) for name, action in actions]
        action = _action(version, before[1].text)
        if action is None:
            return "", []
        given = _given(action, before[2:])
        if current.name is None:
            return _fields(action, current.text, given)
        place = follow(action.request, current.name)
        if setting := _setting(version, action, place, given):
            return _options(setting, current.text)
        begun = current.text.rpartition(",")[2] if isinstance(place.shape, shapes.Array) else current.text
        return begun, _values(version, action, first_item(place), given)

    def _identities(self) -> Iterator[Candidate]:
        for identity in self._stations.identities:
            if version := self._stations.version_of(identity):
                yield Candidate(identity, f"OCPP {version.name}", typed_identity(identity))

    def _topics(self, topic: Sequence[str], begun: str) -> tuple[str, Iterable[Candidate]]:
        versions, rest = self._console.versions_for(topic)
        if not rest:
            choosers = [] if topic else [*self._identities(), *map(Candidate, self._stations.versions)]
            return begun, [*choosers, *(Candidate(name) for version in versions for name in topics_of(version))]
        offers: list[Candidate] = []
        for action in filter(None, (_action(version, rest[0]) for version in versions)):
            with suppress(CommandError):
                offers += [Candidate(offer.name, offer.note) for offer in _fields(action, begun, {})[1]]
        return begun.rpartition(".")[2], offers if len(rest) == 1 else []


def _matching(offers: Iterable[Candidate], begun: str) -> list[Candidate]:
    """Those that start with the text, or else those that have it anywhere."""
    distinct: dict[str, Candidate] = {}
    for offer in offers:
        distinct.setdefault(offer.typed or offer.name, offer)
    text = begun.lower()
    starting = [offer for offer in distinct.values() if offer.name.lower().startswith(text)]
    return starting or [offer for offer in distinct.values() if text in offer.name.lower()]


def _action(version: Version, name: str) -> Action | None:
    commands = commands_of(version)
    return commands.get(spelt(name, commands) or "")


def _given(action: Action, words: Sequence[Word]) -> GivenValues:
    given = {}
    for word in words:
        if word.name is not None:
            with suppress(CommandError):
                given[follow(action.request, word.name).steps] = word.text
    return given


def _fields(action: Action, path: str, given: GivenValues) -> tuple[str, list[Candidate]]:
    parent, _, begun = path.rpartition(".")
    place = first_item(follow(action.request, parent))
    offers = []
    if isinstance(place.shape, shapes.Record):
        for name, field in fields_in_order(place.shape):
            if (*place.steps, name) not in given:
                is_object = isinstance(first_item(FieldPath((), field.shape)).shape, shapes.Record)
                offers.append(Candidate(name, summary(field), name + ("." if is_object else "=")))
    return begun, offers


def _values(version: Version, action: Action, place: FieldPath, given: GivenValues) -> list[Candidate]:
    match place.shape:
        case shapes.Choice(enum):
            return [Candidate(member.value, attribute_docstring(enum, member.name)) for member in enum]
        case shapes.Boolean():
            return [Candidate("true"), Candidate("false")]
        case shapes.Timestamp():
            return [Candidate("now"), Candidate("now+1h")]
    is_change = action.name in ("ChangeConfiguration", "SetVariables")
    settings = [each for each in settings_of(version) if (each.can_be_written if is_change else each.can_be_read)]
    match place.steps:
        case ("key",) | ("key", int()) if action.name.endswith("Configuration"):
            return [Candidate(each.name, each.description) for each in settings]
        case (*_, "component", "name"):
            return [Candidate(each.component, typed=as_word(each.component)) for each in settings if each.component]
        case (*item, "variable", "name"):
            found = _of_component(settings, given.get((*item, "component", "name")))
            return [Candidate(each.name, each.description, as_word(each.name)) for each in found]
        case (*item, "variable", "instance"):
            found = _variables(settings, item, given)
            return [
                Candidate(each.instance, each.description, as_word(each.instance)) for each in found if each.instance
            ]
    return []


def _named(settings: Iterable[Setting], name: str) -> list[Setting]:
    return [each for each in settings if each.name.lower() == name.lower()]


def _variables(settings: list[Setting], item: Sequence[str | int], given: GivenValues) -> list[Setting]:
    """Those with the component and the name that the line gives for this item of its list."""
    found = _of_component(settings, given.get((*item, "component", "name")))
    return _named(found, given.get((*item, "variable", "name"), ""))


def _of_component(settings: list[Setting], component: str | None) -> list[Setting]:
    """A component's own variables, and then those that any component may have."""
    if component is None:
        return settings
    own = [each for each in settings if (each.component or "").lower() == component.lower()]
    return own + [each for each in settings if not each.component]


def _setting(version: Version, action: Action, place: FieldPath, given: GivenValues) -> Setting | None:
    """The key or variable whose new value belongs in this place."""
    settings = [each for each in settings_of(version) if each.can_be_written]
    match action.name, place.steps:
        case "ChangeConfiguration", ("value",):
            return next(iter(_named(settings, given.get(("key",), ""))), None)
        case "SetVariables", (*item, "attributeValue"):
            found = _variables(settings, item, given)
            instance = given.get((*item, "variable", "instance"), "").lower()
            return min(found, key=lambda each: (each.instance or "").lower() != instance, default=None)
    return None


def _options(setting: Setting, text: str) -> tuple[str, list[Candidate]]:
    if not setting.is_list:
        return text, [Candidate(option, typed=as_word(option)) for option in setting.options]
    *chosen, begun = text.split(",")
    taken = {each.lower() for each in chosen}
    # A member that needs quotes cannot be added to a word that has none.
    return begun, [Candidate(each) for each in setting.options if each.lower() not in taken and as_word(each) == each]
