"""Schema files in the published layout, made from the committed schemas."""

import json

from tests.support.places import ROOT


def committed(version):
    return json.loads((ROOT / "schemas" / version / "messages.schema.json").read_text())["definitions"]


def files_16(*actions):
    """In 1.6 every type is written out where it is used."""
    definitions = committed("1.6")

    def inlined(node):
        if not isinstance(node, dict):
            return list(node) if isinstance(node, list) else node
        node = definitions[node["$ref"].rpartition("/")[2]] if "$ref" in node else node
        return {key: inlined(value) for key, value in node.items()}

    draft = {"$schema": "http://json-schema.org/draft-04/schema#"}
    return {
        action + suffix: draft | inlined(definitions[action + (suffix or "Request")])
        for action in actions
        for suffix in ("", "Response")
    }


def files_201():
    """Reset, with prose that must not be kept."""
    definitions = committed("2.0.1")
    used = {
        "ResetRequest": ["CustomData", "ResetEnum"],
        "ResetResponse": ["CustomData", "ResetStatusEnum", "StatusInfo"],
    }
    head = {"$schema": "http://json-schema.org/draft-06/schema#", "comment": "OCPP 2.0.1 FINAL", "description": "PROSE"}
    files = {
        message: head | definitions[message] | {"definitions": {name: definitions[name] for name in names}}
        for message, names in used.items()
    }
    return json.loads(json.dumps(files))


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, schema in files.items():
        (folder / f"{name}.json").write_text(schema if isinstance(schema, str) else json.dumps(schema, indent=2))
    return folder


def at(node, pointer):
    for step in pointer.split("/")[1:]:
        node = node[step]
    return node


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
