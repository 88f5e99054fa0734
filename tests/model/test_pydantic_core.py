import pytest

from tests.support.processes import run_python

PROGRAM = """
import pydantic_core
from ocppj import v16

real = pydantic_core.SchemaValidator
import ocppj.model.validators as module
module.SchemaValidator = {}
print(v16.HeartbeatRequest.from_json("{{}}"))
"""


@pytest.mark.parametrize("changed", ["lambda *given, **_: real(*given)", "lambda *given: real(*given)"])
def test_a_core_that_ignores_or_lacks_use_prebuilt_is_refused(changed):
    error = run_python("-c", PROGRAM.format(changed)).stderr.splitlines()[-1]
    assert error.startswith("RuntimeError: ocppj cannot validate strictly with pydantic 2.")
