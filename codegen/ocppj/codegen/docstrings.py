"""What each class, field and enum member says of itself. Whatever a description holds, it stays text."""

import json
import re
import textwrap
from collections.abc import Iterator

from ocppj.codegen.catalog import OPEN_TYPE, Catalog, CatalogAction, field_name
from ocppj.codegen.documents import Schema
from ocppj.codegen.keywords import target

SENDERS = {"csms": "the CSMS", "station": "a station", "both": "either side"}
WIDTH = 120
ARGUMENTS = "\n\nArgs:"
_LIMITS = {
    "minLength": "at least {} characters",
    "maxLength": "at most {} characters",
    "pattern": "matching `{}`",
    "minimum": "at least {}",
    "exclusiveMinimum": "more than {}",
    "maximum": "at most {}",
    "exclusiveMaximum": "less than {}",
    "multipleOf": "in steps of {}",
    "minItems": "{} or more items",
    "maxItems": "at most {} items",
    "uniqueItems": "none twice",
}


def of_class(name: str, catalog: Catalog) -> str:
    described = catalog.descriptions.get(name, "")
    for action in catalog.actions:
        if name == action.request:
            if catalog.vendor:
                frame = f"inside a DataTransfer with the messageId `{catalog.vendor.message_ids[action.name]}`"
            else:
                frame = f"as the {'CALL' if action.response else 'SEND'} `{action.name}`"
            return f"{described or action.summary}\n\nSent by {SENDERS[action.row.sender]} {frame}."
        if name == action.response:
            return described or f"The answer to `{action.request}`."
    return described or ("A vendor's own data. Subclass it to give that data types." if name == OPEN_TYPE else "")


def of_field(name: str, key: str, catalog: Catalog) -> str:
    node = catalog.types[name]["properties"][key]
    facts = [*_limits(node), *(f"each {limit}" for limit in _limits(node.get("items", {})))]
    definition = (catalog.borrowed | catalog.types).get(target(node) or "", node)
    if "default" in definition and "items" not in node:
        facts.append(f"absent means `{json.dumps(definition['default'])}`")
    limits = ", ".join(facts)
    if key == field_name(key):
        on_the_wire = limits and f"{limits[0].upper()}{limits[1:]}."
    else:
        on_the_wire = f"`{key}`: {limits}." if limits else f"`{key}` on the wire."
    return together(catalog.descriptions.get(f"{name}.{key}", ""), on_the_wire)


def handler_sections(action: CatalogAction) -> str:
    """What follows the summary of a handler's method."""
    arguments = "    request: The message, already validated.\n    context: Who sent it, and the way to call that side."
    return f"{ARGUMENTS}\n{arguments}" + "\n\nReturns:\n    The response to send." * action.row.answered


def together(meaning: str, facts: str) -> str:
    """On one line if they fit."""
    return (" " if len(meaning + facts) < WIDTH - 10 else "\n").join([meaning, facts]).strip()


def _limits(node: Schema) -> Iterator[str]:
    return (text.format(node[limit]) for limit, text in _LIMITS.items() if limit in node)


def literal(text: str, indent: int = 4) -> str:
    """The source of a docstring whose first line the caller indents. It is empty for no text."""
    lines = [
        wrapped
        for line in text.strip().replace("\r\n", "\n").split("\n")
        for wrapped in textwrap.wrap(_escaped(line), WIDTH - indent - 6, break_long_words=False, break_on_hyphens=False)
        or [""]
    ]
    if len(lines) == 1:
        return f'"""{lines[0]}"""' if lines[0] else ""
    return textwrap.indent('"""' + "\n".join(lines) + '\n"""', " " * indent).lstrip()


def _escaped(line: str) -> str:
    """A quote is escaped only where it could end the docstring."""
    text = "".join(each if each.isprintable() and each != "\\" else ascii(each)[1:-1] for each in line.expandtabs(4))
    text = text.replace('""', '\\"\\"').rstrip()
    return re.sub(r'(?<!\\)((?:\\\\)*)"$', r'\1\\"', text)
