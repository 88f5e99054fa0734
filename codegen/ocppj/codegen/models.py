"""The source of each model and enum, from datamodel-code-generator."""

import ast
import json
import warnings
from collections import defaultdict
from pathlib import Path

import datamodel_code_generator as generator

from ocppj.codegen import annotations, docstrings
from ocppj.codegen.annotations import NON_NEGATIVE
from ocppj.codegen.catalog import Catalog, CatalogAction, field_name
from ocppj.codegen.documents import Schema
from ocppj.codegen.names import member_name

_STAND_IN: Schema = {"enum": ["x"]}
"""For a type that the module imports. Only its name is used."""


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
    types = catalog.types | dict.fromkeys(catalog.borrowed, _STAND_IN)
    source = generator.generate(
        json.dumps({"definitions": {name: _for_the_generator(node) for name, node in types.items()}}),
        input_file_type=generator.InputFileType.JsonSchema,
        output_model_type=generator.DataModelType.PydanticV2BaseModel,
        target_python_version=generator.PythonVersion.PY_311,
        output_datetime_class=generator.DatetimeClassType.Datetime,
        custom_template_dir=Path(__file__).parent / "templates" / "models",
        extra_template_data=defaultdict(
            dict, {name: _for_the_template(name, requests.get(name), catalog) for name in catalog.types}
        ),
        custom_class_name_generator=lambda name: name,
        aliases={key: field_name(key) for _, key, _ in properties},
        type_overrides={
            f"{name}.{field_name(key)}": special for name, key, inner in properties if (special := _special(inner))
        },
        use_annotated=True,
        field_constraints=True,
        use_generic_container_types=True,
        use_standard_collections=True,
        collapse_root_models=True,
        collapse_constrained_root_models_as_annotated=True,
        skip_root_model=True,
        disable_future_imports=True,
        formatters=[],
    )
    return str(source)


def _special(node: Schema) -> str | None:
    """The type to use where the generator's own choice would be wrong."""
    if not node:
        return "pydantic.JsonValue"
    return "ocppj.model.Uri" if node.get("format") == "uri" and not annotations.is_ours(node) else None


def _for_the_generator(node: Schema) -> Schema:
    """With our member names, and no defaults: an absent field stays None."""
    if "enum" in node:
        return {"type": "string", "enum": node["enum"], "x-enum-varnames": list(map(member_name, node["enum"]))}
    properties: dict[str, Schema] = {
        key: {"type": "string"} if annotations.is_ours(inner) else {k: v for k, v in inner.items() if k != "default"}
        for key, inner in node["properties"].items()
    }
    for inner in properties.values():
        if inner.get("items") == NON_NEGATIVE:  # else each number would be wrapped in a class
            inner["items"] = {"customTypePath": "pydantic.NonNegativeInt"}
    return {
        "type": "object",
        "properties": properties,
        "required": node.get("required", []),
        "additionalProperties": False,
    }


def _for_the_template(name: str, action: CatalogAction | None, catalog: Catalog) -> dict[str, object]:
    node, vendor = catalog.types[name], catalog.vendor
    properties, required = node.get("properties", {}), node.get("required", [])
    members = {member_name(value): catalog.descriptions.get(f"{name}.{value}", "") for value in node.get("enum", ())}
    fields = {field_name(key): docstrings.of_field(name, key, catalog) for key in properties}
    return {
        "bases": _bases(name, action, catalog),
        "doc": docstrings.literal(docstrings.of_class(name, catalog)),
        "docs": {member: docstrings.literal(text) for member, text in (members | fields).items()},
        "ours": {
            field_name(key): annotations.annotation(key, inner, key in required)
            for key, inner in properties.items()
            if annotations.is_ours(inner)
        },
        "vendor_id": ascii(vendor.id) if vendor and name in vendor.extensions else None,
    }


def _bases(name: str, action: CatalogAction | None, catalog: Catalog) -> str:
    node = catalog.types[name]
    is_open = "additionalProperties" not in node
    is_extension = catalog.vendor is not None and name in catalog.vendor.extensions
    bases = ["CustomData"] if is_extension else ["Extension"] * is_open
    bases += ["DataCarrier"] * ({} in node.get("properties", {}).values())
    bases += ["Model"] * (not bases) if catalog.whole_floats else ["VersionModel"]
    # Pydantic takes the config of the last base that has one.
    options = ['extra="allow"'] * (len(bases) > 1) if is_open else ['extra="forbid"'] * is_extension
    if action is not None and action.response is None:
        bases.append(f"SentByStation[{catalog.tag}]")
    elif action is not None:
        markers = {"csms": ["FromCsms"], "station": ["FromStation"], "both": ["FromCsms", "FromStation"]}
        bases += [f"{marker}[{catalog.tag}, {action.response}]" for marker in markers[action.row.sender]]
    return ", ".join([*bases, *options])
