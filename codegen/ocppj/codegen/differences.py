"""What changed from one set of schemas to another, and what that breaks."""

import json
import math
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from fractions import Fraction

from ocppj.codegen.catalog import field_name
from ocppj.codegen.documents import Schema
from ocppj.codegen.inputs import Input, action_of
from ocppj.codegen.keywords import REF_PREFIX, admits, target
from ocppj.codegen.names import member_name, package_name

_FLOORS = {"minLength": 0, "minItems": 0, "minimum": -math.inf, "exclusiveMinimum": -math.inf}
_CEILINGS = dict.fromkeys(("maxLength", "maxItems", "maximum", "exclusiveMaximum"), math.inf)
_OTHER_LIMITS = ("format", "pattern", "const", "multipleOf", "uniqueItems", "default")


@dataclass(frozen=True, order=True)
class Change:
    """One difference between two sets of schemas, and what it breaks."""

    at: str
    """`Action`, `Type`, `Type.property` or `Type.property[]`, by the old names."""
    kind: str
    old: object = field(default=None, compare=False)
    new: object = field(default=None, compare=False)
    invalidates: bool = False
    """Whether a message that was valid can be invalid now."""
    renames: bool = False
    """Whether a Python name is gone, or has another type."""
    detail: str = ""
    """What tells two changes of one kind in one place apart."""

    @property
    def is_breaking(self) -> bool:
        return self.invalidates or self.renames


def compare(old: Input, new: Input) -> dict[Change, list[str]]:
    """Each change once, with the messages that it affects."""
    found: dict[Change, list[str]] = {}
    walk = _Comparison(_types(old), _types(new))
    for message in sorted({*old.messages, *new.messages}):
        if message not in new.messages:
            kind = "message removed" if action_of(message) in map(action_of, new.messages) else "action removed"
            changes = {Change(action_of(message), kind, invalidates=True, renames=True), *walk.gone(message)}
        elif message not in old.messages:
            is_known = action_of(message) in map(action_of, old.messages)
            changes = {Change(action_of(message), "message added" if is_known else "action added")}
        else:
            changes = walk.types(message, message) | {
                *_sender(action_of(message), old, new),
                *_envelope(action_of(message), old, new),
            }
        for change in changes:
            found.setdefault(change, []).append(message)
    return dict(sorted(found.items()))


def _types(side: Input) -> dict[str, Schema]:
    """A vendor's come with the standard's, which are named as in `v16.IdTagInfo`, since both may have one name."""
    definitions, prefix = side.definitions, f"{package_name(side.definitions.version)}."
    definitions.check_agreement()

    def qualified(node: Schema, own: Container[str]) -> Schema:
        references = rf'(?<="\$ref": "{REF_PREFIX})\w+'
        text = re.sub(references, lambda name: name[0] if name[0] in own else prefix + name[0], json.dumps(node))
        return dict(json.loads(text))

    standard = {prefix + name: qualified(node, ()) for name, node in definitions.standard.items()}
    return standard | {name: qualified(node, definitions.nodes) for name, node in definitions.nodes.items()}


def _envelope(action: str, old: Input, new: Input) -> Iterator[Change]:
    """The changes to what is around a vendor's data: its ids, and whether a reply has data at all.

    A message is found by two ids, and customData by the first. In 1.6 their case does not matter.
    """
    if old.vendor and new.vendor:
        fold = str.lower if new.definitions.version == "1.6" else str
        message_ids = (old.vendor.message_ids.get(action, ""), new.vendor.message_ids.get(action, ""))
        for at, kind, ids in (
            (old.vendor.module, "vendorId", (old.vendor.id, new.vendor.id)),
            (action, "messageId", message_ids),
        ):
            if ids[0] != ids[1]:
                yield Change(at, kind, *ids, invalidates=fold(ids[0]) != fold(ids[1]))
        had_data, has_data = action not in old.vendor.silent, action not in new.vendor.silent
        if had_data != has_data:
            yield Change(action, "data in the reply", had_data, has_data, invalidates=has_data)


def _sender(action: str, old: Input, new: Input) -> Iterator[Change]:
    """A side that stops sending is refused. The handlers' protocols are named or typed by who receives."""
    before, after = (side.rows[action].sender if action in side.rows else None for side in (old, new))
    if before and after and before != after:
        yield Change(action, "sender", before, after, invalidates=after != "both", renames=True)


class _Comparison:
    """A walk over two sets of types. It pairs them by their use, so one that was renamed is still compared."""

    def __init__(self, old: dict[str, Schema], new: dict[str, Schema]) -> None:
        self._old, self._new = old, new
        self._known: dict[tuple[str, str], set[Change]] = {}

    def types(self, old: str, new: str) -> set[Change]:
        if (old, new) not in self._known:
            before, after = self._old[old], self._new[new]
            self._known[old, new] = set((self._enum if "enum" in before else self._object)(old, before, after))
        return self._known[old, new]

    def gone(self, name: str) -> Iterator[Change]:
        """The classes that vanish with this one's use."""
        for inner in filter(None, map(target, self._old[name].get("properties", {}).values())):
            yield from self._if_removed(inner)

    def _if_removed(self, name: str) -> Iterator[Change]:
        if name not in self._new:
            yield Change(name, "type removed", renames=True)
        yield from self.gone(name)

    def _enum(self, name: str, old: Schema, new: Schema) -> Iterator[Change]:
        for value in set(old["enum"]) - set(new["enum"]):
            is_gone = member_name(value) not in map(member_name, new["enum"])
            yield Change(name, "value removed", value, None, True, is_gone, value)
        for value in set(new["enum"]) - set(old["enum"]):
            yield Change(name, "value added", None, value, detail=value)
        if old.get("default") != new.get("default"):
            yield Change(name, "default", old.get("default"), new.get("default"))

    def _object(self, name: str, old: Schema, new: Schema) -> Iterator[Change]:
        was_open, is_open = ("additionalProperties" not in node for node in (old, new))
        if was_open != is_open:
            yield Change(name, "additionalProperties", was_open, is_open, invalidates=was_open)
        before, after = old["properties"], new["properties"]
        for key in before.keys() | after.keys():
            at, was_required, is_required = (
                f"{name}.{key}",
                key in old.get("required", ()),
                key in new.get("required", ()),
            )
            if key not in after:
                is_gone = field_name(key) not in map(field_name, after)
                yield Change(at, "field removed", invalidates=not is_open, renames=is_gone)
                yield from self._if_removed(inner) if (inner := target(before[key])) else ()
            elif key not in before:
                yield Change(at, f"{'required ' * is_required}field added", invalidates=is_required or was_open)
            else:
                if was_required != is_required:
                    yield Change(
                        at, "required", was_required, is_required, invalidates=is_required, renames=was_required
                    )
                yield from self._member(at, before[key], after[key])

    def _member(self, at: str, old: Schema, new: Schema) -> Iterator[Change]:
        was, now = (target(node) if "$ref" in node else None for node in (old, new))
        before, after = self._old[was] if was else old, self._new[now] if now else new
        if was and now and ("enum" in before) == ("enum" in after):
            if was != now:
                is_renamed = was not in self._new
                yield Change(
                    *((was, "type renamed") if is_renamed else (at, "type")), was, now, renames=True, detail=now
                )
            yield from self.types(was, now)
            return
        kinds = (before.get("type", "any"), after.get("type", "any"))
        values = before.get("enum") or ([before["const"]] if "const" in before else None)
        fits = kinds[1] == "any" or (values is not None and all(admits(after, value) for value in values))
        if was or now or kinds[0] != kinds[1]:
            is_wider = fits or kinds == ("integer", "number")
            yield Change(at, "type", was or kinds[0], now or kinds[1], invalidates=not is_wider, renames=True)
            yield from self._if_removed(inner) if (inner := target(old)) else ()
            if not set(kinds) <= {"integer", "number"}:
                return
        yield from _limits(at, before, after, is_harmless=fits)
        if "items" in before:
            yield from self._member(f"{at}[]", before["items"], after["items"])


def _limits(at: str, old: Schema, new: Schema, *, is_harmless: bool) -> Iterator[Change]:
    for keyword, absent in (_FLOORS | _CEILINGS | dict.fromkeys(_OTHER_LIMITS)).items():
        if old.get(keyword, absent) != new.get(keyword, absent):
            is_tighter = keyword in new and not is_harmless and _is_tighter(keyword, old, new[keyword])
            values = (old.get(keyword), new.get(keyword))
            is_literal = keyword == "const" and keyword in old and old["type"] != "number"
            yield Change(
                at, keyword, *values, is_tighter, is_literal or (keyword == "format" and "date-time" in values)
            )


def _is_tighter(keyword: str, old: Schema, limit: float) -> bool:
    """Where that cannot be worked out, as for a pattern, it is taken to be."""
    if keyword in ("minimum", "exclusiveMinimum"):  # as pairs: at one value, the exclusive bound is the tighter
        floor = max((old.get("minimum", -math.inf), False), (old.get("exclusiveMinimum", -math.inf), True))
        return bool((limit, keyword != "minimum") > floor)
    if keyword in ("maximum", "exclusiveMaximum"):
        ceiling = min((old.get("maximum", math.inf), True), (old.get("exclusiveMaximum", math.inf), False))
        return bool((limit, keyword == "maximum") < ceiling)
    if keyword in _FLOORS or keyword in _CEILINGS:
        return bool(limit > old.get(keyword, 0) if keyword in _FLOORS else limit < old.get(keyword, math.inf))
    if keyword == "multipleOf" and (step := old.get(keyword, 1 if old["type"] == "integer" else None)):
        return bool(Fraction(repr(step)) % Fraction(repr(limit)))
    return keyword != "default"
