"""The source of each model and enum, from datamodel-code-generator."""

import ast
import json
import warnings
from collections import defaultdict
from pathlib import Path

import datamodel_code_generator as generator

from ocppj.codegen.catalog import NON_NEGATIVE, OPEN_TYPE, Action, Catalog
from ocppj.codegen.documents import Node
from ocppj.codegen.keywords import target
from ocppj.codegen.names import member_name, snake_case

SENDERS = {"csms": "the CSMS", "station": "a station", "both": "either side"}
_LIMITS = {
    "maxLength": "at most {} characters",
    "minimum": "at least {}",
    "maximum": "at most {}",
    "multipleOf": "in steps of {}",
    "minItems": "{} or more items",
    "maxItems": "at most {} items",
}


def classes(catalog: Catalog) -> dict[str, str]:
    """Each class's source, by name."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Jinja2 will become optional", FutureWarning)  # we depend on it ourselves
        source = _module(catalog)
    lines = source.split("\n")
    found = (node for node in ast.parse(source).body if isinstance(node, ast.ClassDef))
    return {node.name: "\n".join(lines[node.lineno - 1 : node.end_lineno]) for node in found}


def _module(catalog: Catalog) -> str:
    """Everything is set through the input, the options and the template."""
    requests = {action.request: action for action in catalog.actions}
    properties = [
        (name, key, inner) for name, node in catalog.types.items() for key, inner in node.get("properties", {}).items()
    ]
    source = generator.generate(
        json.dumps({"definitions": {name: _described(name, catalog) for name in catalog.types}}),
        input_file_type=generator.InputFileType.JsonSchema,
        output_model_type=generator.DataModelType.PydanticV2BaseModel,
        target_python_version=generator.PythonVersion.PY_311,
        output_datetime_class=generator.DatetimeClassType.Datetime,
        custom_template_dir=Path(__file__).parent / "templates" / "models",
        extra_template_data=defaultdict(
            dict, {name: {"bases": _bases(name, requests.get(name), catalog)} for name in catalog.types}
        ),
        custom_class_name_generator=lambda name: name,
        aliases={key: snake_case(key) for _, key, _ in properties},
        type_overrides={
            f"{name}.{snake_case(key)}": special for name, key, inner in properties if (special := _special(inner))
        },
        use_annotated=True,
        field_constraints=True,
        use_generic_container_types=True,
        use_standard_collections=True,
        collapse_root_models=True,
        collapse_constrained_root_models_as_annotated=True,
        use_schema_description=True,
        use_field_description=True,
        use_single_line_docstring=True,
        skip_root_model=True,
        disable_future_imports=True,
        formatters=[],
    )
    return str(source)


def _special(node: Node) -> str | None:
    """The type to use where the generator's own choice would be wrong."""
    if not node:
        return "pydantic.JsonValue"
    return "ocppj.model.Uri" if node.get("format") == "uri" else None


def _bases(name: str, action: Action | None, catalog: Catalog) -> str:
    if name == OPEN_TYPE:
        return "Extension"
    if {} in catalog.types[name].get("properties", {}).values():
        bases = ["DataCarrier"]
    else:
        bases = ["Model" if catalog.whole_floats else "VersionModel"]
    if action is not None and action.response is None:
        bases.append(f"SentByStation[{catalog.tag}]")
    elif action is not None:
        markers = {"csms": ["FromCsms"], "station": ["FromStation"], "both": ["FromCsms", "FromStation"]}
        bases += [f"{marker}[{catalog.tag}, {action.response}]" for marker in markers[action.row.sender]]
    return ", ".join(bases)


def _described(name: str, catalog: Catalog) -> Node:
    """A definition with our docstrings and member names, and no defaults: an absent field stays None."""
    node = catalog.types[name]
    if "enum" in node:
        return {"type": "string", "enum": node["enum"], "x-enum-varnames": list(map(member_name, node["enum"]))}
    properties = {
        key: {keyword: value for keyword, value in inner.items() if keyword != "default"}
        | {"description": _field_facts(key, inner, catalog)}
        for key, inner in node["properties"].items()
    }
    for inner in properties.values():
        if inner.get("items") == NON_NEGATIVE:  # else each number would be wrapped in a class
            inner["items"] = {"customTypePath": "pydantic.NonNegativeInt"}
    described = {"type": "object", "properties": properties, "required": node.get("required", [])}
    return described | {"description": text} if (text := _class_facts(name, catalog)) else described


def _class_facts(name: str, catalog: Catalog) -> str | None:
    for action in catalog.actions:
        if name == action.request:
            frame = "CALL" if action.response else "SEND"
            return f"{action.row.summary}\n\nSent by {SENDERS[action.row.sender]} as the {frame} `{action.name}`."
        if name == action.response:
            return f"The answer to `{action.request}`."
    return "A vendor's own data. Subclass it to give that data types." if name == OPEN_TYPE else None


def _field_facts(key: str, node: Node, catalog: Catalog) -> str:
    facts = [text.format(node[limit]) for limit, text in _LIMITS.items() if limit in node]
    facts += [
        f"each {text.format(node['items'][limit])}" for limit, text in _LIMITS.items() if limit in node.get("items", {})
    ]
    definition = catalog.types.get(target(node) or "", node)
    if "default" in definition and "items" not in node:
        facts.append(f"absent means `{json.dumps(definition['default'])}`")
    if facts:
        return f"`{key}`: {', '.join(facts)}."
    return "" if key == snake_case(key) else f"`{key}` on the wire."
