"""Python data as a payload's text, refusing what `json.dumps` would change or fail on."""

import json
import math
from collections.abc import Mapping

from ocppj.model.errors import Fault, InvalidPayload, Rule
from ocppj.model.reader.plans import join
from ocppj.model.values import why_not_json


def json_of(data: object) -> str:
    try:
        return json.dumps(_checked(data, ""))
    except InvalidPayload:
        raise
    except (ValueError, RecursionError) as error:
        raise InvalidPayload([Fault("", why_not_json(error), Rule.SYNTAX)]) from None


def _checked(value: object, path: str) -> object:
    match value:
        case float() if not math.isfinite(value):
            cause = "not a finite number"
        case None | str() | int() | float():
            return value
        case list() | tuple():
            return [_checked(item, f"{path}[{index}]") for index, item in enumerate(value)]
        case Mapping() if all(isinstance(key, str) for key in value):
            return {key: _checked(item, join(path, key)) for key, item in value.items()}
        case Mapping():
            cause = "the keys of a JSON object are strings"
        case _:
            cause = f"a {type(value).__name__} is not a JSON value"
    raise InvalidPayload([Fault(path, cause, Rule.SYNTAX)])
