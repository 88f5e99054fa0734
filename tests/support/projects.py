"""A user's project in a folder, and its bindings in this process."""

import json
import sys
from contextlib import chdir
from importlib import import_module
from itertools import count

from tests.support.command import ocppj

NUMBERS = count()


def closed(required=(), **properties):
    return {"type": "object", "properties": properties, "required": list(required), "additionalProperties": False}


class Project:
    def __init__(self, folder, settings="", files=None):
        self.folder, self.package = folder, f"bindings{next(NUMBERS)}"
        self.output = folder / self.package
        self.write({"pyproject.toml": f'[tool.ocppj]\noutput = "{self.package}"\n{settings}', **(files or {})})

    def write(self, files):
        for name, content in files.items():
            path = self.folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            text = content if isinstance(content, str | bytes) else json.dumps(content)
            path.write_bytes(text.encode() if isinstance(text, str) else text)

    def run(self, *arguments, inside="."):
        with chdir(self.folder / inside):
            return ocppj(*arguments)

    def generate(self):
        result = self.run("generate")
        assert result.exit_code == 0, result.stderr
        return self

    def refusal(self):
        result = self.run("generate")
        assert (result.exit_code, self.output.exists()) == (2, False)
        return result.stderr.replace(f"{self.folder}/", "")

    def load(self, module):
        sys.path.insert(0, str(self.folder))
        try:
            return import_module(f"{self.package}.{module}")
        finally:
            sys.path.remove(str(self.folder))
