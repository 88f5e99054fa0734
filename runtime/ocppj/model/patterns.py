"""JSON Schema's `pattern`, which is ECMA-262, on the Rust engine inside Pydantic.

That engine takes linear time on any text, and so has no look-around and no back-references.
"""

import re
from functools import cache
from typing import Final

from pydantic_core import SchemaError, SchemaValidator, core_schema

_SPACE: Final = r"\t-\r \u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000\ufeff"
_SETS: Final = {"d": "0-9", "w": "0-9A-Za-z_", "s": _SPACE}
"""Rust's own would take any script's digits and letters."""
_ESCAPES: Final = {
    **{name: f"[{members}]" for name, members in _SETS.items()},
    **{name.upper(): f"[^{members}]" for name, members in _SETS.items()},
    "0": r"\x00",
}
_ESCAPE: Final = r"\\(?:[pPu]\{[^}]*\}|c[A-Za-z]|.)"
_TOKEN: Final = re.compile(rf"{_ESCAPE}|\[\^?(?:{_ESCAPE}|[^]\\])*\]|\{{\d+(?:,\d*)?\}}|[.{{}}]", re.DOTALL)
_IN_CLASS: Final = re.compile(rf"{_ESCAPE}|[\[&~]|--", re.DOTALL)
_PLAIN: Final = {".": r"[^\n\r\u2028\u2029]", "{": r"\{", "}": r"\}", "[]": r"[^\s\S]", "[^]": r"[\s\S]"}


def for_rust(pattern: str) -> str:
    return _TOKEN.sub(lambda match: _token(match[0]), pattern)


@cache
def matcher(pattern: str) -> SchemaValidator:
    """Its `isinstance_python` says whether a text matches. Raises ValueError if the pattern cannot be used."""
    try:
        return SchemaValidator(core_schema.str_schema(pattern=for_rust(pattern), regex_engine="rust-regex"))
    except SchemaError as error:
        raise ValueError(str(error).rpartition("\n")[2].strip().removeprefix("error: ")) from None


def _token(text: str) -> str:
    if text in _PLAIN:
        return _PLAIN[text]
    if text in (r"\b", r"\B"):
        return f"(?-u:{text})"
    if text.startswith("["):
        return "[" + _IN_CLASS.sub(lambda match: _member(match[0]), text[1:])
    return _escape(text) if text.startswith("\\") else text


def _member(text: str) -> str:
    """Inside a class, Rust gives `[`, `&&`, `~~` and `--` meanings of its own."""
    if text == "--":
        raise ValueError("write a hyphen at the end of a range as \\x2d")
    return r"\x08" if text == r"\b" else _escape(text) if text.startswith("\\") else f"\\{text}"


def _escape(text: str) -> str:
    letter = text[1]
    if letter == "c" and len(text) == 3:
        return f"\\x{ord(text[2]) % 32:02x}"
    if letter in _ESCAPES:
        return _ESCAPES[letter]
    return text if letter.isascii() and letter.isalnum() else f"\\x{{{ord(letter):x}}}"
