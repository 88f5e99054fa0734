"""A log with its newest line first, and replies that could not be checked."""

import errno

import pytest

from ocppj.cli.check import order
from tests.cli.log_forms import FAULTS, FAULTY, LAYOUTS, QUOTINGS, VALID, checked, counts, faults, recorded, wire
from tests.support.command import ocppj
from tests.support.parties import TIME

PAIRING = ("newest_first", "unanswered_requests", "unpaired_replies", "unchecked_replies")
FORMS = {name: lambda frame, quote=quote: quote(wire(frame)) for name, quote in QUOTINGS.items()} | LAYOUTS


def exchanges(count, ids=10**6):
    """Two actions in turn, neither of which would pass with the other's reply."""
    for number in range(count):
        request, reply = (["Heartbeat", {}], {"currentTime": TIME}) if number % 2 else (VALID[4][2:], {})
        yield wire([2, str(number % ids), *request])
        yield wire([3, str(number % ids), reply])


def last_line(*frames):
    return ocppj("check", "--version", "1.6", stdin="\n".join(map(wire, frames))).stdout.splitlines()[-1]


@pytest.mark.parametrize("form", ["prefix", "csv", *list(LAYOUTS)[:3]])
def test_newest_first_gives_the_same_faults(form):
    result = checked(map(FORMS[form], reversed(VALID + FAULTY)))
    assert (faults(result), counts(result, *PAIRING)) == (FAULTS, (True, 0, 0, 0))


def test_a_fault_keeps_the_number_of_its_line_and_the_report_names_the_order():
    result = ocppj("check", stdin="\n".join(map(wire, reversed(VALID + FAULTY))))
    assert result.exit_code == 1
    assert "stdin:1: Authorize response: idTagInfo.status" in result.stdout
    assert "stdin: OCPP 1.6 (inferred), newest first. Frames: 8." in result.stdout


@pytest.mark.parametrize("ids", [1, 2, 3, 10**6])
@pytest.mark.parametrize("is_reversed", [False, True])
def test_ids_that_are_used_again_do_not_confuse_the_order(ids, is_reversed):
    result = checked(list(exchanges(30, ids))[:: -1 if is_reversed else 1])
    assert (faults(result), counts(result, *PAIRING)) == ([], (is_reversed, 0, 0, 0))


@pytest.mark.parametrize("ids", [1, 3, 10**6])
def test_a_log_that_starts_in_the_middle_of_a_call_is_not_turned_round(ids):
    result = checked(list(exchanges(150, ids))[1:])
    assert (faults(result), counts(result, *PAIRING)) == ([], (False, 0, 1, 1))


def test_the_order_is_found_after_many_requests_that_have_no_reply():
    unanswered = [wire([2, f"u{number}", "Heartbeat", {}]) for number in range(300)]
    assert counts(checked([*unanswered, *reversed(list(exchanges(2)))]), *PAIRING) == (True, 300, 0, 0)


def test_a_recording_that_was_turned_round_is_read_too():
    lines = [recorded(wire(FAULTY[1]), direction="to_station"), recorded(wire(FAULTY[0]))]
    assert faults(checked(lines)) == FAULTS


def test_a_station_keeps_its_version_from_its_boot_onwards_in_time():
    boot = [2, "z", "BootNotification", {"reason": "PowerUp", "chargingStation": {"model": "M", "vendorName": "V"}}]
    frames = [
        *VALID,
        boot,
        [3, "z", VALID[1][2]],
        [2, "y", "Authorize", {"idToken": {"idToken": "a", "type": "Local"}}],
    ]
    result = checked(f"station=CP1 {wire(frame)}" for frame in reversed(frames))
    assert (faults(result), counts(result, "versions")) == ([], ({"1.6": 6, "2.0.1": 3},))


def test_a_long_log_is_turned_round_on_disk(monkeypatch):
    monkeypatch.setattr(order, "_BATCH", 7)
    monkeypatch.setattr(order, "_MAX_IN_MEMORY", 1000)
    result = checked(reversed([*map(wire, FAULTY), *exchanges(200, ids=5)]))
    assert (faults(result), counts(result, "frames", *PAIRING)) == (FAULTS, (402, True, 0, 0, 0))
    assert [fault["line"] for fault in result["faults"]] == [402, 401]


def test_a_full_disk_is_named(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(order, "SpooledTemporaryFile", full)
    result = ocppj("check", stdin="\n".join(map(wire, reversed(VALID))))
    assert result.exit_code == 2
    assert "in a temporary file: No space left on device" in result.stderr


def test_the_last_line_says_how_many_replies_were_not_checked():
    unchecked, orphan = "Replies that were not checked: 1.", [3, "z", {}]
    assert last_line(*VALID) == last_line(*VALID, [4, "z", "GenericError", "", {}]) == "No faults."
    assert last_line(*VALID, orphan) == f"No faults in the frames that could be checked. {unchecked}"
    assert last_line(*FAULTY, orphan) == unchecked
    assert last_line([2, "z", "Warp", {}], orphan) == unchecked
    shortened = ocppj("check", stdin=f'{wire(FAULTY[0])}\nsent [3,"d-4",{{"idTagIn...')
    assert shortened.stdout.splitlines()[-1] == unchecked
