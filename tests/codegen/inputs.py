"""Input for the generator that several test modules use."""

import io
import json
import zipfile

from tests.support.projects import closed
from tests.support.samples import PACKAGE
from tests.support.schema_files import files_201

EVSE = "/properties/evseId"
RESET = {f"in/{name}.json": schema for name, schema in files_201().items()}
ONLY_RESET = 'schemas = "in"\n'
BLINK = {
    "in/Blink.json": closed(["from"], **{"from": {"enum": ["left"]}, "token": {"$ref": "#/definitions/ResetEnumType"}}),
    "in/BlinkResponse.json": {"type": "object"},
    "in/actions.json": {"Blink": {"sender": "station"}},
}


def zipped(entries):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def within_a_float(value):
    """A `number` is a float in Python, so an integer keeps only the digits that one has."""
    return json.loads(json.dumps(value), parse_int=lambda digits: int(float(digits)))


def only_data_transfer():
    """The least that a vendor needs, in each version. It is quick to generate."""
    paths = PACKAGE.glob("v*/schemas/DataTransfer*.json")
    return {f"in/{path.relative_to(PACKAGE)}": path.read_bytes() for path in paths}
