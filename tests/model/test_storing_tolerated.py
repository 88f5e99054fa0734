"""The manual's ways to store a message that needed a tolerance."""

import re
from functools import partial
from typing import Annotated

import pytest
from pydantic import BeforeValidator, PlainSerializer, TypeAdapter, ValidationError

from ocppj import Model, Tolerance, v16, v201
from tests.support.places import ROOT

STATUS = {"connectorId": 1, "errorCode": "NoError", "status": "Available"}
KEPT = [
    (v16.StatusNotificationRequest, STATUS | {"info": "x" * 99}),
    (v16.StatusNotificationRequest, STATUS | {"status": "Smoking"}),
    (v16.ChargingSchedulePeriod, {"startPeriod": 0, "limit": 1.234}),
    (v201.MeterValuesRequest, {"evseId": 1, "meterValue": []}),
]
MENDED = STATUS | {"connectorId": "1", "status": "available", "timestamp": "2026-01-02 03:04", "info": None, "x": 1}


@pytest.mark.parametrize(("model", "payload"), KEPT)
def test_a_kept_fault_is_refused_by_pydantic_and_read_back_as_the_manual_says(model, payload):
    message = model.from_dict(payload, tolerance=Tolerance.ALL)
    with pytest.raises(ValidationError):
        model.model_validate_json(message.model_dump_json())

    (block,) = re.findall(r"```python\n(from functools.*?)```", (ROOT / "docs" / "real-chargers.md").read_text(), re.S)
    exec(block, manual := {})
    field = TypeAdapter(
        Annotated[model, BeforeValidator(partial(manual["read"], model)), PlainSerializer(Model.to_dict)]
    )
    for again in (
        model.from_json(message.to_json(), tolerance=Tolerance.ALL),
        field.validate_json(field.dump_json(message)),
        field.validate_python(field.dump_python(message)),
    ):
        assert (again, again.deviations) == (message, message.deviations)


def test_a_mended_message_is_read_back_by_pydantic():
    message = v16.StatusNotificationRequest.from_dict(MENDED, tolerance=Tolerance.ALL)
    assert type(message).model_validate_json(message.model_dump_json()) == message
