"""The API reference, as Markdown for Sphinx.

It is read from the source, since the docstring of a field or an enum member does not exist at run time.
"""

import ast
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
MODULES = sorted({path.stem for path in (ROOT / "extras" / "ocppj").glob("[a-z]*")} - {"controller"})
"""The local controller is exported by `ocppj` itself."""
VERSIONS = ("v16", "v201", "v21")
HANDED = ("Context", "StationPeer", "CsmsPeer", "Action", "Extension", "errors.Fault")
"""In `ocppj.model`: a program does not import these, but is handed them."""

Function = ast.FunctionDef | ast.AsyncFunctionDef


@dataclass(frozen=True)
class Definition:
    module: str
    node: ast.stmt
    doc: str


@cache
def source(module: str) -> Path | None:
    places = [ROOT.joinpath(root, *module.split(".")) for root in ("runtime", "extras", "generated")]
    paths = [path for place in places for path in (place.with_suffix(".py"), place / "__init__.py")]
    return next((path for path in paths if path.exists()), None)


@cache
def tree(module: str) -> ast.Module:
    path = source(module)
    return ast.parse(path.read_text("utf-8") if path else "")


def definitions(module: str, body: list[ast.stmt]) -> dict[str, Definition]:
    """What these statements define. An assignment's docstring is the string that follows it."""
    found = {}
    for node, following in zip(body, [*body[1:], None], strict=False):
        if isinstance(node, ast.ClassDef | Function):
            if not any(ast.unparse(each).endswith(".setter") for each in node.decorator_list):
                found[node.name] = Definition(module, node, ast.get_docstring(node) or "")
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            text = getattr(following.value, "value", "") if isinstance(following, ast.Expr) else ""
            target = node.target if isinstance(node, ast.AnnAssign) else node.targets[0]
            found[ast.unparse(target)] = Definition(module, node, inspect.cleandoc(text if type(text) is str else ""))
    return found


@cache
def defined_in(module: str) -> dict[str, Definition]:
    return definitions(module, tree(module).body)


@cache
def imported_by(module: str) -> dict[str, str]:
    """The module that each imported name comes from."""
    path = source(module)
    package = module if path and path.stem == "__init__" else module.rpartition(".")[0]
    return {
        alias.name: f"{package.rsplit('.', node.level - 1)[0]}.{node.module}" if node.level else str(node.module)
        for node in ast.walk(tree(module))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }


def find(module: str, name: str) -> Definition | None:
    if name in defined_in(module):
        return defined_in(module)[name]
    return find(imported_by(module)[name], name) if name in imported_by(module) else None


def exports(module: str) -> dict[str, Definition]:
    listed = defined_in(module)["__all__"].node
    names = [str(each.value) for each in ast.walk(listed) if isinstance(each, ast.Constant)]
    found = {name: definition for name in names if (definition := find(module, name))}
    if missing := set(names) - set(found):
        raise LookupError(f"{module} exports {sorted(missing)}, and their source was not found")
    return found


def members(owner: Definition) -> dict[str, Definition]:
    """A class's own members, the attributes that `__init__` sets, and what it inherits from a private base."""
    assert isinstance(owner.node, ast.ClassDef)
    found: dict[str, Definition] = {}
    for base in owner.node.bases:
        name = ast.unparse(base).partition("[")[0]
        if name.startswith(("_", "Base")) and (parent := find(owner.module, name)):
            found |= members(parent)
    own = definitions(owner.module, owner.node.body)
    if "__init__" in own and isinstance(start := own["__init__"].node, ast.FunctionDef):
        assigned = definitions(owner.module, start.body)
        found |= {name[5:]: each for name, each in assigned.items() if re.fullmatch(r"self\.\w+", name)}
    return found | own


def plain(annotation: ast.expr) -> str:
    """A type without its `Annotated`, since the docstring states the limits."""

    class Unwrap(ast.NodeTransformer):
        def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
            if ast.unparse(node.value) == "Annotated" and isinstance(node.slice, ast.Tuple):
                inner: ast.AST = self.visit(node.slice.elts[0])
                return inner
            return self.generic_visit(node)

    text = annotation.value if isinstance(annotation, ast.Constant) else None
    return ast.unparse(Unwrap().visit(ast.parse(text if isinstance(text, str) else ast.unparse(annotation))))


def parameters(function: Function) -> str:
    return "(" + re.sub(r"^(self|cls)\b(, /)?(, )?", "", ast.unparse(function.args)) + ")"


def directive(kind: str, signature: str, options: list[str], body: str, *, is_member: bool) -> str:
    fence = "`" * (4 if is_member else 5)
    if kind == "attribute":  # thousands of them would crowd the contents
        options = [*options, ":no-contents-entry:"]
    return "\n".join([f"{fence}{{py:{kind}}} {signature}", *options, "", body, fence, "", ""])


def describe_class(name: str, definition: Definition, node: ast.ClassDef) -> str:
    found = members(definition)
    bases = [ast.unparse(base) for base in node.bases]
    parts = [definition.doc, "Bases: " + ", ".join(f"`{base}`" for base in bases) if bases else ""]
    if "__init__" in found and isinstance(start := found["__init__"].node, ast.FunctionDef):
        name += parameters(start)
        parts.append(found["__init__"].doc)
    for key, member in found.items():
        if "StrEnum" in bases and isinstance(member.node, ast.Assign):
            parts.append(f"- `{ast.unparse(member.node)}` {' '.join(member.doc.split())}")
        elif not key.startswith(("_", "model_")):
            parts.append(describe(key, member, is_member=True))
    return directive("class", name, [], "\n\n".join(parts), is_member=False)


def describe(name: str, definition: Definition, *, is_member: bool = False) -> str:
    node, options = definition.node, []
    if isinstance(node, ast.ClassDef):
        return describe_class(name, definition, node)
    if isinstance(node, Function):
        decorators = {ast.unparse(each) for each in node.decorator_list}
        result = plain(node.returns) if node.returns else "None"
        if "property" in decorators:
            return directive("property", name, [f":type: {result}"], definition.doc, is_member=True)
        if "asynccontextmanager" in decorators:
            result = re.sub(r"^Async(Iterator|Generator)", "AsyncContextManager", result)
        elif isinstance(node, ast.AsyncFunctionDef):
            options.append(":async:")
        if "classmethod" in decorators:
            options.append(":classmethod:")
        kind, signature = "method" if is_member else "function", f"{name}{parameters(node)} -> {result}"
        return directive(kind, signature, options, definition.doc, is_member=is_member)
    assert isinstance(node, ast.Assign | ast.AnnAssign)
    if isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) not in {"TypeAlias", "Final"}:
        options.append(f":type: {plain(node.annotation)}")
    is_from_init = ast.unparse(node).startswith("self.")
    if node.value and not is_from_init and len(value := ast.unparse(node.value)) < 160:
        options.append(f":value: {value}")
    return directive("attribute" if is_member else "data", name, options, definition.doc, is_member=is_member)


def page(title: str, introduction: str, module: str, found: dict[str, Definition]) -> str:
    heading = f"# {title}\n\n{introduction}\n\n```{{py:currentmodule}} {module}\n```\n\n"
    return heading + "".join(describe(name, definition) for name, definition in found.items())


def summary(module: str) -> str:
    return ast.get_docstring(tree(module)) or ""


def version_pages(name: str) -> Iterator[tuple[str, str]]:
    """A page for each of the version's modules, with the messages first."""
    package = f"ocppj.{name}"
    parts: dict[str, dict[str, Definition]] = {}
    for export, definition in exports(package).items():
        parts.setdefault(definition.module.removeprefix(f"{package}."), {})[export] = definition
    yield name, page(f"`{package}`", summary(package), package, parts.pop("actions") | parts.pop("base"))
    for part in sorted(parts, key=lambda each: (not each.startswith("messages"), "." not in each, each)):
        title = summary(f"{package}.{part}").partition("\n")[0].split(". ")[0].rstrip(".")
        yield f"{name}/{part.replace('.', '-')}", page(title, "", package, parts[part])
    for part in ("keys" if name == "v16" else "variables", "vocabulary"):
        module = f"{package}.{part}"
        yield f"{name}/{part}", page(f"`{module}`", summary(module), module, exports(module))


def pages() -> Iterator[tuple[str, str]]:
    """The name and the text of each page."""
    yield "ocppj", page("`ocppj`", summary("ocppj"), "ocppj", exports("ocppj"))
    places = [f"ocppj.model.{name}".rpartition(".") for name in HANDED]
    handed = {name: found for module, _, name in places if (found := find(module, name))}
    yield "handed", page("Contexts and other objects", "ocppj hands these to your program.", "ocppj.model", handed)
    for name in MODULES:
        yield name, page(f"`ocppj.{name}`", summary(f"ocppj.{name}"), f"ocppj.{name}", exports(f"ocppj.{name}"))
    for name in VERSIONS:
        yield from version_pages(name)
