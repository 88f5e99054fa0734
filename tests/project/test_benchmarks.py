from xml.etree import ElementTree

import pytest

from benchmarks.load import Load, fleet
from benchmarks.messages import BOOT, INVALID
from benchmarks.processes import COMMANDS, ours, running
from benchmarks.shapes import COMPRESSED
from tests.support.processes import run_python


@pytest.mark.slow
def test_every_benchmark_runs(tmp_path):
    result = run_python("-m", "benchmarks", "--quick", "--chart", tmp_path / "chart.svg")
    assert (result.returncode, result.stderr, result.stdout.count("\n| --- |")) == (0, "", 16)
    assert {"ocpp", "ocppj, fast"} <= set(ElementTree.parse(tmp_path / "chart.svg").getroot().itertext())


async def test_a_reply_that_is_not_a_result_spoils_the_run():
    async with running(ours("default")) as server, fleet(server.port, 2, BOOT) as chargers:
        with pytest.raises(RuntimeError, match="2 of 2 replies were not a CALLRESULT"):
            await server.under(Load(chargers, INVALID, 2), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ocppj, default", "ocpp, tuned"])
async def test_the_load_can_be_compressed(name):
    async with running(COMMANDS[name], COMPRESSED) as server, fleet(server.port, 1, BOOT, shape=COMPRESSED) as chargers:
        assert (await Load(chargers, BOOT, 1, COMPRESSED).run(0)).failures == 0
