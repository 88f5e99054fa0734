"""The API reference, as Markdown for Sphinx.

It is read from the source, since the docstring of a field or an enum member does not exist at run time.
"""

import ast
import copy
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeGuard

ROOT = Path(__file__).resolve().parents[2]
MODULES = sorted({path.stem for path in (ROOT / "extras" / "ocppj").glob("[a-z]*")} - {"controller"})
"""The local controller is exported by `ocppj` itself."""
VERSIONS = ("v16", "v201", "v21")
HANDED: tuple[str, ...] = ("Context", "StationPeer", "CsmsPeer", "Action", "Extension", "errors.Fault", "errors.Rule")
HANDED += ("handlers.CsmsHandler", "handlers.StationHandler", "version.SentByStation")
"""In `ocppj.model`: a program does not import these, but is handed them or meets them in signatures."""
SECTION = re.compile(r"^(Args|Returns|Raises):\n((?:\n*    .*\n)+)", re.MULTILINE)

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


def is_alias(node: ast.stmt) -> TypeGuard[ast.AnnAssign]:
    return isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) == "TypeAlias"


def stands_for(definition: Definition) -> str | None:
    """The public class behind a protocol whose docstring says "What X needs of `ocppj.module.Class`"."""
    found = re.match(r"What .* needs of `ocppj\.([\w.]+)`", definition.doc)
    return found[1] if found else None


class PublicTypes(ast.NodeTransformer):
    """A rewriter of a module's annotations, into the names that a reader can look up."""

    def __init__(self, module: str) -> None:
        self.module = module

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        if ast.unparse(node.value) == "Annotated" and isinstance(node.slice, ast.Tuple):  # the docstring has the limits
            inner: ast.AST = self.visit(node.slice.elts[0])
            return inner
        return node if ast.unparse(node.value) == "Literal" else self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return ast.Name(plain(self.module, node)) if isinstance(node.value, str) else node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        found = find(self.module, node.id)
        if found and node.id.startswith("_") and is_alias(found.node) and found.node.value:
            return ast.Name(plain(found.module, found.node.value))
        return ast.Name((found and stands_for(found)) or node.id)


def plain(module: str, annotation: ast.expr) -> str:
    text = annotation.value if isinstance(annotation, ast.Constant) else None
    parsed = ast.parse(text if isinstance(text, str) else ast.unparse(annotation))
    return ast.unparse(PublicTypes(module).visit(parsed))


def arguments(function: Function) -> list[ast.arg]:
    found = [each for each in ast.walk(function.args) if isinstance(each, ast.arg)]
    return [each for each in found if each.arg not in ("self", "cls")]


def parameters(module: str, function: Function) -> tuple[str, dict[str, str]]:
    """The parentheses of a signature, and each parameter's type."""
    function, types = copy.deepcopy(function), {}
    for each in arguments(function):
        if each.annotation:
            types[each.arg] = plain(module, each.annotation)
            each.annotation = ast.Name(types[each.arg])
    return "(" + re.sub(r"^(self|cls)\b(, /)?(, )?", "", ast.unparse(function.args)) + ")", types


def fields(owner: Definition) -> dict[str, Definition]:
    """Those of a dataclass or a named tuple whose constructor is made from them. Any other class has none."""
    assert isinstance(owner.node, ast.ClassDef)
    marks = " ".join(map(ast.unparse, [*owner.node.decorator_list, *owner.node.bases]))
    found = members(owner)
    if not re.search(r"\b(dataclass|NamedTuple)\b", marks) or "__init__" in found:
        return {}
    return {
        name: each
        for name, each in found.items()
        if isinstance(each.node, ast.AnnAssign)
        and not name.startswith("_")
        and "ClassVar" not in ast.unparse(each.node.annotation)
    }


def sections(doc: str) -> tuple[str, dict[str, list[str]]]:
    """A Google-style docstring's own text, and the entries of its `Args:`, `Returns:` and `Raises:`."""
    found = {
        title: [" ".join(entry.split()) for entry in re.split(r"\n(?=    \S)", body.strip("\n"))]
        for title, body in SECTION.findall(f"{doc}\n")
    }
    return SECTION.sub("", f"{doc}\n").strip(), found


def explained(doc: str) -> dict[str, str]:
    """What a docstring says of each parameter, by its name as written, with any stars."""
    entries = (entry.partition(": ") for entry in sections(doc)[1].get("Args", ()))
    return {name: text for name, _, text in entries}


def linked(text: str) -> str:
    """Make a link of each class, member or full name in backticks. Sphinx leaves an unknown one as code."""
    return re.sub(r"(?<![`\w])`(ocppj\.[\w.]+|(?:[a-z]\w*\.)*[A-Z]\w*(?:\.\w+)?)`(?!`)", r"{py:obj}`\1`", text)


def field(title: str, text: str, *, is_type: bool = False) -> str:
    shown = re.sub(r"[^\w\s.,]|_", r"\\\g<0>", text) if is_type else linked(" ".join(text.split()))
    return f":{title.replace('*', '&#42;')}: {shown}\n"


def documentation(doc: str, types: dict[str, str], result: str = "", listed: str = "") -> str:
    """A docstring as Markdown, with its sections as the lists that Sphinx renders. `listed` goes before them."""
    text, found = sections(doc)
    for name, meaning in explained(doc).items():
        listed += field(f"param {name}", meaning)
        if kind := types.get(name.lstrip("*")):
            listed += field(f"type {name}", kind, is_type=True)
    if "Returns" in found:
        listed += field("returns", " ".join(found["Returns"])) + field("rtype", result, is_type=True)
    for entry in found.get("Raises", ()):
        error, _, when = entry.partition(": ")
        listed += field(f"raises {error}", when)
    return f"{linked(text)}\n\n{listed}"


def directive(kind: str, signature: str, options: list[str], body: str, *, is_member: bool) -> str:
    fence = "`" * (4 if is_member else 5)
    if kind == "attribute":  # thousands of them would crowd the contents
        options = [*options, ":no-contents-entry:"]
    return "\n".join([f"{fence}{{py:{kind}}} {signature}", *options, "", body, fence, "", ""])


def describe_fields(own: dict[str, Definition], *, keywords_only: bool) -> tuple[str, str]:
    """The parentheses of a dataclass's signature, and its fields as a list of parameters."""
    written, listed = ["*"] if keywords_only else [], ""
    for name, each in own.items():
        assert isinstance(each.node, ast.AnnAssign)
        kind, default = plain(each.module, each.node.annotation), each.node.value
        if isinstance(default, ast.Call) and ast.unparse(default.func) == "field":
            given = {keyword.arg: keyword.value for keyword in default.keywords}
            default = ast.Constant(...) if "default_factory" in given else given.get("default")
        written.append(f"{name}: {kind}" + (f" = {ast.unparse(default)}" if default else ""))
        listed += field(f"param {name}", each.doc) + field(f"type {name}", kind, is_type=True)
    return f"({', '.join(written)})", listed


def describe_class(name: str, definition: Definition, node: ast.ClassDef) -> str:
    found, own = members(definition), fields(definition)
    bases = [ast.unparse(base) for base in node.bases]
    doc, signature, listed, types = definition.doc, "", "", dict[str, str]()
    if (start := found.get("__init__")) and isinstance(start.node, ast.FunctionDef):
        signature, types = parameters(start.module, start.node)
        doc = f"{doc}\n\n{start.doc}"
    elif own:
        keywords_only = any("kw_only=True" in ast.unparse(each) for each in node.decorator_list)
        signature, listed = describe_fields(own, keywords_only=keywords_only)
    if bases:
        summary, _, rest = doc.partition("\n\n")
        doc = f"{summary}\n\nBases: {', '.join(f'`{base}`' for base in bases)}\n\n{rest}"
    targets = [directive("attribute", key, [":no-typesetting:"], "", is_member=True) for key in own]
    parts = [*targets, documentation(doc, types, listed=listed)]
    for key, member in found.items():
        if "StrEnum" in bases and isinstance(member.node, ast.Assign):
            parts.append(f"- `{ast.unparse(member.node)}` {' '.join(member.doc.split())}")
        elif not key.startswith(("_", "model_")) and key not in own:
            parts.append(describe(key, member, is_member=True))
    return directive("class", name + signature, [], "\n\n".join(parts), is_member=False)


def describe_function(name: str, definition: Definition, node: Function, *, is_member: bool) -> str:
    decorators, options = {ast.unparse(each) for each in node.decorator_list}, []
    result = plain(definition.module, node.returns) if node.returns else "None"
    if decorators & {"property", "cached_property"}:
        body = documentation(definition.doc, {}, result)
        return directive("property", name, [f":type: {result}"], body, is_member=True)
    if "asynccontextmanager" in decorators:
        result = re.sub(r"^Async(Iterator|Generator)", "AsyncContextManager", result)
    elif isinstance(node, ast.AsyncFunctionDef):
        options.append(":async:")
    if "classmethod" in decorators:
        options.append(":classmethod:")
    signature, types = parameters(definition.module, node)
    kind, body = "method" if is_member else "function", documentation(definition.doc, types, result)
    return directive(kind, f"{name}{signature} -> {result}", options, body, is_member=is_member)


def describe(name: str, definition: Definition, *, is_member: bool = False) -> str:
    node, options, doc = definition.node, [], linked(definition.doc)
    if isinstance(node, ast.ClassDef):
        return describe_class(name, definition, node)
    if isinstance(node, Function):
        return describe_function(name, definition, node, is_member=is_member)
    if is_alias(node) and node.value:
        return directive(
            "type", name, [f":canonical: {plain(definition.module, node.value)}"], doc, is_member=is_member
        )
    assert isinstance(node, ast.Assign | ast.AnnAssign)
    if isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) != "Final":
        options.append(f":type: {plain(definition.module, node.annotation)}")
    is_from_init = ast.unparse(node).startswith("self.")
    if node.value and not is_from_init and len(value := ast.unparse(node.value)) < 160:
        options.append(f":value: {value}")
    return directive("attribute" if is_member else "data", name, options, doc, is_member=is_member)


def annotations(definition: Definition) -> Iterator[Definition]:
    """The definitions of the types that its signatures, attributes or value name."""
    node, written = definition.node, list[ast.expr | None]()
    if isinstance(node, ast.ClassDef):
        for name, member in members(definition).items():
            if name in ("__init__", "__call__") or not name.startswith("_"):
                yield from annotations(member)
    elif isinstance(node, Function):
        written = [node.returns, *(each.annotation for each in arguments(node))]
    elif isinstance(node, ast.AnnAssign):
        written = [node.annotation, node.value if is_alias(node) else None]
    for name in re.findall(r"(?<![.\w])\w+", " ".join(ast.unparse(each) for each in written if each)):
        if found := find(definition.module, name):
            yield found


@cache
def handwritten() -> dict[str, dict[str, Definition]]:
    """The public definitions that are not generated, by their page.

    The page "aliases" has each alias that the others name and that no module exports.
    """
    places = [f"ocppj.model.{name}".rpartition(".") for name in HANDED]
    handed = {name: definition for module, _, name in places if (definition := find(module, name))}
    found = {"ocppj": exports("ocppj"), "handed": handed}
    found |= {name: exports(f"ocppj.{name}") for name in MODULES}
    known = [each for page in found.values() for each in page.values()]
    aliases = {}
    for definition in known:
        for each in annotations(definition):
            if is_alias(each.node) and each not in known:
                known.append(each)
                aliases[ast.unparse(each.node.target)] = each
    return found | {"aliases": {name: aliases[name] for name in sorted(aliases) if not name.startswith("_")}}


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
    for part in ("keys", "vocabulary", "vendors.iso15118pnc") if name == "v16" else ("variables", "vocabulary"):
        module = f"{package}.{part}"
        yield f"{name}/{part.replace('.', '-')}", page(f"`{module}`", summary(module), module, exports(module))


def pages() -> Iterator[tuple[str, str]]:
    """The name and the text of each page."""
    found = handwritten()
    yield "ocppj", page("`ocppj`", summary("ocppj"), "ocppj", found["ocppj"])
    introduction = "A program need not import these: it is handed them, or meets them in signatures."
    yield "handed", page("Contexts and other objects", introduction, "ocppj.model", found["handed"])
    introduction = "The signatures use these names for hooks and other types. A program need not import them."
    yield "aliases", page("Hooks and other aliases", introduction, "ocppj", found["aliases"])
    for name in MODULES:
        yield name, page(f"`ocppj.{name}`", summary(f"ocppj.{name}"), f"ocppj.{name}", found[name])
    for name in VERSIONS:
        yield from version_pages(name)
