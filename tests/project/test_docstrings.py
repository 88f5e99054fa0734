"""The source explains itself: docstrings say what things are, and each name means one thing."""

import ast
from collections import defaultdict
from functools import cache

import pytest

from docs.site import reference
from tests.support.places import ROOT


@cache
def modules(*roots):
    paths = sorted(path for root in roots for path in (ROOT / root).rglob("*.py"))
    return {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in paths}


def imports(tree):
    """Each module that is imported from, with the name that is taken, or None for the module itself."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module or "", alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)


def unexplained(doc, function):
    """The parameters that `Args:` lacks, and those that it has and the function has not."""
    explained = {name.lstrip("*") for name, text in reference.explained(doc).items() if text}
    return sorted(explained ^ {each.arg for each in reference.arguments(function)})


def gaps(name, definition):
    """What a public definition's docstrings leave unsaid."""
    node, where = definition.node, f"{definition.module}: {name}"
    if not definition.doc and (isinstance(node, ast.ClassDef | reference.Function) or reference.is_alias(node)):
        yield f"{where} has no docstring"
    elif isinstance(node, reference.Function) and (names := unexplained(definition.doc, node)):
        yield f"{where}: Args and the signature differ in {names}"
    if isinstance(node, ast.ClassDef):
        members, fields = reference.members(definition), reference.fields(definition)
        if "__init__" in members and (names := unexplained(definition.doc, members["__init__"].node)):
            yield f"{where}: Args and the constructor differ in {names}"
        yield from (f"{where}.{key} has no docstring" for key, field in fields.items() if not field.doc)
        for key, member in members.items():
            if not key.startswith(("_", "model_")):  # the latter are pydantic's own
                yield from gaps(f"{name}.{key}", member)


def defined(source):
    (definition,) = reference.definitions("m", ast.parse(source).body).values()
    return definition


@pytest.mark.parametrize("page", reference.handwritten())
def test_every_public_definition_is_explained_with_each_of_its_parameters(page):
    definitions = reference.handwritten()[page]
    assert definitions
    assert [gap for name, each in definitions.items() for gap in gaps(name, each)] == []


@pytest.mark.parametrize(
    ("source", "gap"),
    [
        ("def f(): ...", "f has no docstring"),
        ("def f(a, *b):\n 'F.\\n\\nArgs:\\n    a: A.'", "f: Args and the signature differ in ['b']"),
        ("def f():\n 'F.\\n\\nArgs:\\n    old: Gone.'", "f: Args and the signature differ in ['old']"),
        ("class f:\n 'F.'\n def __init__(self, a): ...", "f: Args and the constructor differ in ['a']"),
        ("class f:\n 'F.'\n def g(self): ...", "f.g has no docstring"),
        ("@dataclass\nclass f:\n 'F.'\n a: int", "f.a has no docstring"),
        ("f: TypeAlias = int", "f has no docstring"),
    ],
)
def test_a_gap_is_found(source, gap):
    assert list(gaps("f", defined(source))) == [f"m: {gap}"]


@pytest.mark.slow
def test_every_class_that_another_module_imports_has_a_docstring():
    users = modules("runtime", "extras", "tools", "codegen").values()
    imported = {name for tree in users for module, name in imports(tree) if module.startswith("ocppj")}
    classes = [
        (path, node)
        for path, tree in modules("runtime", "extras", "tools").items()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and node.name in imported
    ]
    assert len(classes) > 100
    assert [f"{path}: {node.name}" for path, node in classes if not ast.get_docstring(node)] == []


@pytest.mark.slow
def test_no_type_name_is_defined_twice():
    homes = defaultdict(list)
    for path, tree in modules("runtime", "extras", "tools", "codegen").items():
        for name, each in reference.definitions("", tree.body).items():
            if isinstance(each.node, ast.ClassDef) or reference.is_alias(each.node):
                homes[name.lstrip("_")].append(str(path))
    assert len(homes) > 100
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


@pytest.mark.slow
def test_no_test_module_imports_another():
    tests = {path.stem for path in modules("tests") if path.stem.startswith("test_")}
    assert len(tests) > 50
    assert [
        f"{path} imports {module}.{name}"
        for path, tree in modules("tests").items()
        for module, name in imports(tree)
        if {module.rpartition(".")[2], name} & tests
    ] == []


def test_the_reference_lists_parameters_with_the_types_that_a_reader_can_look_up():
    public = reference.handwritten()
    csms = reference.describe("Csms", public["ocppj"]["Csms"])
    assert "Args:" not in csms
    assert ":param ping_interval: Seconds" in csms
    assert ":type telemetry: otel.Telemetry \\| None\n" in csms
    assert ":raises ValueError: " in csms
    assert ":type call_timeout: float\n" in reference.describe("Limits", public["ocppj"]["Limits"])
    assert {"Authenticate", "Middleware", "Observer", "Prepare"} <= {*public["aliases"], *public["ocppj"]}
