"""`ocppj sample`."""

import json

from ocppj.cli import UsageError
from ocppj.cli.bindings import load_versions
from ocppj.model.base import Model
from ocppj.model.errors import did_you_mean, quote
from ocppj.model.version import Version
from ocppj.testing.samples import NoSample, full_sample, sample


def run(version_name: str, action: str, bindings: str | None, *, is_full: bool, is_response: bool) -> None:
    (version,) = load_versions(version_name, bindings)
    model = _model(version, action, is_response)
    try:
        message = full_sample(model) if is_full else sample(model)
    except NoSample as error:
        raise UsageError(str(error)) from None
    print(json.dumps(message.to_dict(), indent=2))


def _model(version: Version, name: str, is_response: bool) -> type[Model]:
    """`name` is that of an action, or of the class of its request or response."""
    action = version.actions.get(name) or version.actions.get(name.removesuffix("Request"))
    if action is None and (action := version.actions.get(name.removesuffix("Response"))):
        is_response = True
    if action is None:
        raise UsageError(f"OCPP {version.name} has no action {quote(name)}{did_you_mean(name, version.actions)}")
    if not is_response:
        return action.request
    if action.response is None:
        raise UsageError(f"{action.name} is never answered, so it has no response")
    return action.response
