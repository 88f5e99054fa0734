"""How a station keeps its settings: each value with the checks on it, and the file."""

import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any, Final, NamedTuple, Self, TypeAlias

AnySetting: TypeAlias = Any
"""A key or a variable of any bindings, such as `keys.HEARTBEAT_INTERVAL`."""

MAX_INTEGER: Final = 2**31 - 1
FORMAT: Final = "ocppj-settings/1"
MAX_FILE_SIZE: Final = 2**24

_PASSWORDS: Final = {
    "authorizationkey": ("(?:[0-9A-Fa-f]{2}){16,20}", "32 to 40 hex digits"),
    "securityctrlr.basicauthpassword": (".{16,64}", "16 to 64 characters"),
}
ATTEMPTS: Final = ("transactionmessageattempts", "ocppcommctrlr.messageattempts[transactionevent]")
_PHASE: Final = re.compile(r"\.(N|L[123](-(N|L[123]))?)$")


class SettingAddress(NamedTuple):
    """What tells a setting from all others. A key of 1.6 has only a name."""

    component: str | None
    component_instance: str | None
    evse: int | None
    connector: int | None
    name: str | None
    instance: str | None
    attribute: str | None

    @classmethod
    def of(cls, setting: AnySetting) -> Self:
        return cls._make(map(getattr(setting, "__dict__", {}).get, cls._fields))


@lru_cache(1024)  # a fleet of simulated stations has the same settings many times
def folded(address: SettingAddress) -> SettingAddress:
    """Names match in any letter case, an empty instance is none, and Actual is the default attribute."""
    parts = address._replace(attribute=None if address.attribute == "Actual" else address.attribute)
    return SettingAddress._make(part.lower() or None if isinstance(part, str) else part for part in parts)


@lru_cache(1024)
def label_of(address: SettingAddress) -> str:
    forms = ("{}", "[{}]", "@{}", "/{}", ".{}" if address.component else "{}", "[{}]", ":{}")
    parts = (*address[:6], None if address.attribute == "Actual" else address.attribute)
    return "".join(form.format(part) for form, part in zip(forms, parts, strict=True) if part is not None)


@dataclass(eq=False)
class HeldSetting:
    """One setting of a station, with its value."""

    setting: AnySetting
    label: str
    """Its name in the file and in errors."""
    max_length: int
    bounds: tuple[float, float] | None
    source: Callable[[], object] | None
    """The function that gives the value, if the application keeps that itself."""
    stored: str = field(default="", repr=False)

    @property
    def is_writable(self) -> bool:
        return self.source is None and bool(self.setting.is_writable)

    @property
    def text(self) -> str:
        return self.stored if self.source is None else str(self.setting.kind.write(self.source()))

    @property
    def value(self) -> Any:
        return self.setting.kind.parse(self.text)

    def checked(self, text: str, *, is_from_csms: bool = False) -> str:
        """The text as the standard spells it. The `ValueError` for a wrong one leaves it out: it may be secret."""
        kind, name = self.setting.kind, self.label.lower()
        try:
            value = kind.parse(text)
        except ValueError:
            raise ValueError(f"{self.label} must be {kind.name}") from None
        if len(text := kind.write(value)) > self.max_length:
            raise ValueError(f"{self.label} can have {self.max_length} characters at most")
        if bounds := self.bounds or (type(value) is int and (int(name in ATTEMPTS), MAX_INTEGER)):
            size, unit = (value, "") if isinstance(value, int | Decimal) else (len(text), " characters long")
            if not Decimal(str(bounds[0])) <= size <= Decimal(str(bounds[1])):  # a float 0.1 is not a tenth
                raise ValueError(f"{self.label} must be from {bounds[0]} to {bounds[1]}{unit}")
        if name in _PASSWORDS and (text or is_from_csms) and not re.fullmatch(_PASSWORDS[name][0], text):
            raise ValueError(f"{self.label} must have {_PASSWORDS[name][1]}")
        if is_from_csms and kind.options:
            members = value if isinstance(value, tuple) else [text]
            if any(each not in kind.options and _PHASE.sub("", each) not in kind.options for each in members):
                raise ValueError(f"{self.label} does not have that option")
        return text


def by_any_spelling(entries: Mapping[SettingAddress, HeldSetting]) -> dict[SettingAddress, HeldSetting]:
    """The entries, each also under its variable's second spelling unless another entry has that."""
    others = {
        folded(address._replace(name=also[0], instance=also[1])): entry
        for address, entry in entries.items()
        if (also := getattr(entry.setting, "also", None))
    }
    return {**others, **entries}


class SettingsFile:
    """The JSON file that holds the values which were changed. Every method blocks."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        try:
            with self.path.open("rb") as file:
                content = file.read(MAX_FILE_SIZE + 1)
        except FileNotFoundError:
            self.path.parent.stat()  # without its folder, the first change would be the first to fail
            self._document: dict[str, Any] = {"format": FORMAT, "values": {}}
            return
        try:
            if len(content) > MAX_FILE_SIZE:
                raise ValueError(f"it has more than {MAX_FILE_SIZE} bytes")
            self._document = json.loads(content, object_pairs_hook=_without_repeats)  # it detects a BOM and UTF-16
        except (ValueError, RecursionError) as error:
            cause = (
                f"byte {error.start + 1} is not UTF-8: save it as UTF-8"
                if isinstance(error, UnicodeDecodeError)
                else error
            )
            raise ValueError(f"{self.path} is not a settings file in JSON: {cause}") from None
        if not isinstance(self._document, dict) or self._document.get("format") != FORMAT:
            raise ValueError(f'{self.path} lacks "format": "{FORMAT}". It is no settings file, or a newer one')
        if not isinstance(self._document.get("values"), dict):
            raise ValueError(f'{self.path} needs an object named "values"')

    def read(self, entry: HeldSetting) -> str | None:
        """A person may well write 60, true or a list, where this class would write a string."""
        match self._document["values"].get(self._spelling(entry)):
            case None:
                return None
            case str(text):
                pass
            case int(number) | float(number):
                text = json.dumps(number)
            case list(members) if all(isinstance(each, str) for each in members):
                text = ",".join(members)
            case _:
                raise ValueError(f"{self.path}: {entry.label} must be {entry.setting.kind.name}")
        try:
            return entry.checked(text)
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None

    def write(self, entry: HeldSetting, text: str) -> None:
        """A kill at any moment leaves the old file or the new one."""
        document = self._document | {"values": self._document["values"] | {self._spelling(entry): text}}
        if document == self._document:
            return
        draft = self.path.with_name(f"{self.path.name}.new")
        draft.unlink(missing_ok=True)
        with open(draft, "x", encoding="utf-8", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(json.dumps(document, indent=2) + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
        self._document = document
        with suppress(OSError):  # Windows cannot sync a folder, and it is too late to say that nothing has changed
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _spelling(self, entry: HeldSetting) -> str:
        return next((name for name in self._document["values"] if _fold(name) == _fold(entry.label)), entry.label)


def _fold(name: str) -> str:
    return name.strip().lower()


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """The parser would keep the last of two, and the next change would lose the other."""
    seen = set()
    for name, _ in pairs:
        if _fold(name) in seen:
            raise ValueError(f"it has {name[:100]!r} twice")
        seen.add(_fold(name))
    return dict(pairs)
