import json

import pytest

from ocppj import InvalidPayload


def refusal(model, payload):
    with pytest.raises(InvalidPayload) as caught:
        model.from_json(payload if isinstance(payload, str | bytes) else json.dumps(payload))
    return caught.value
