"""What each class, field and enum member says of itself. Whatever a description holds, it stays text."""

import json
import re
import textwrap
from collections.abc import Iterator

from ocppj.codegen.catalog import OPEN_TYPE, Catalog, field_name
from ocppj.codegen.documents import Node
from ocppj.codegen.keywords import target

SENDERS = {"csms": "the CSMS", "station": "a station", "both": "either side"}
WIDTH = 120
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
    definition = catalog.types.get(target(node) or "", node)
    if "default" in definition and "items" not in node:
        facts.append(f"absent means `{json.dumps(definition['default'])}`")
    on_the_wire = (
        f"`{key}`: {', '.join(facts)}." if facts else "" if key == field_name(key) else f"`{key}` on the wire."
    )
    return together(catalog.descriptions.get(f"{name}.{key}", ""), on_the_wire)


def together(meaning: str, facts: str) -> str:
    """On one line if they fit."""
    return (" " if len(meaning + facts) < WIDTH - 10 else "\n").join([meaning, facts]).strip()


def _limits(node: Node) -> Iterator[str]:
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
