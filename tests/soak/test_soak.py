import pytest

from tests.soak.supervisor import soak
from tests.soak.verdict import judge

START, STOP = ["handled", "A", 1, "start", 1, 70], ["handled", "A", 2, "stop", 1, 70]


@pytest.mark.slow
@pytest.mark.timeout(900)
async def test_a_short_soak(tmp_path):
    counts, faults = await soak(tmp_path, stations=20, seconds=15, seed=1)
    assert faults == []
    assert counts["messages enqueued"] > 40
    for kind in ("kills", "half open", "the CSMS answered", "beside an outbox"):
        assert any(kind in name for name in counts)


@pytest.mark.parametrize(
    ("journal", "fault"),
    [
        ([["enqueued", "A", 3], START, STOP], "A: 3 was never handled"),
        ([["handled", "A", 5, "start", 5, 71], START], "A: 1 was first handled after 5"),
        ([START, [*STOP[:-1], -1]], "A: stop 2 has the id -1, which its start was not given"),
        ([["received", "x"], ["received", "x"]], "the call x was delivered 2 times"),
        ([["enqueued", "A", 1], START, STOP, START], None),
    ],
)
def test_the_verdict_sees_each_kind_of_fault(journal, fault):
    assert judge(journal)[1] == [fault] * bool(fault)
