"""A log's bytes as text, in pieces, whatever saved it."""

import codecs
import io
from collections.abc import Callable, Iterator

from ocppj.cli import UsageError

CHUNK = 2**16

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, which it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ARCHIVES = {b"\x1f\x8b": "gzip", b"PK\x03\x04": "zip"}


def check_encoding(name: str | None) -> None:
    try:
        "a".encode(name or "utf-8")
    except (LookupError, UnicodeError):
        raise UsageError(f"unknown encoding {name!r}") from None


def text_of(read: Callable[[int], bytes], name: str, encoding: str | None) -> Iterator[str]:
    """Every kind of line end becomes a newline. A code page is never guessed, since it changes lengths and names."""
    data = read(CHUNK)
    encoding = _encoding(data, name, encoding)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    line = 1
    while True:
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError as error:
            line += error.object[: error.start].count(b"\n") if isinstance(error, UnicodeDecodeError) else 0
            shown = encoding.upper().removesuffix("-SIG")
            raise UsageError(f"{name}:{line}: not {shown}; name the file's encoding, as in --encoding cp1252") from None
        line += text.count("\n")
        yield text
        if not data:
            return
        data = read(CHUNK)


def _encoding(start: bytes, name: str, given: str | None) -> str:
    for mark, kind in _ARCHIVES.items():
        if start.startswith(mark):
            raise UsageError(f"{name} is a {kind} file: unpack it, or pipe it in")
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if given is not None:
        return given
    # ASCII in UTF-16 has a zero in every other byte.
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
