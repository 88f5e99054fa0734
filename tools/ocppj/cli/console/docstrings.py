"""What the bindings say about their classes and fields. Python drops a field's docstring, so it is read from source."""

import ast
import inspect
import re
import sys
from functools import cache
from itertools import pairwise

_WIRE_NOTE = re.compile(r"^`\w+`: .*|`\w+` on the wire\.$|^Sent by .* as the .*", re.MULTILINE)
"""The generator's closing line. The console shows the same facts in its own way."""


def class_docstring(cls: type) -> str:
    return _plain(cls.__doc__ or "")


def attribute_docstring(cls: type, name: str) -> str:
    """The docstring of a field or of an enum's member, or an empty text."""
    found = (module_docstrings(owner.__module__).get(f"{owner.__name__}.{name}") for owner in cls.__mro__)
    return next(filter(None, found), "")


@cache
def module_docstrings(module: str) -> dict[str, str]:
    """By `NAME`, or by `Class.name`. It is empty where the source is not installed."""
    if module.partition(".")[0] in ("pydantic", *sys.stdlib_module_names) or module not in sys.modules:
        return {}
    try:
        body = ast.parse(inspect.getsource(sys.modules[module])).body
    except (OSError, TypeError):
        return {}
    found = _in_body(body, "")
    for statement in body:
        if isinstance(statement, ast.ClassDef):
            found |= _in_body(statement.body, f"{statement.name}.")
    return found


def _in_body(body: list[ast.stmt], prefix: str) -> dict[str, str]:
    found = {}
    for pair in pairwise(body):
        match pair:
            case (
                ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]),
                ast.Expr(value=ast.Constant(value=str(text))),
            ):
                found[prefix + name] = _plain(text)
    return found


def _plain(docstring: str) -> str:
    return " ".join(_WIRE_NOTE.sub("", inspect.cleandoc(docstring)).replace("`", "").split())
