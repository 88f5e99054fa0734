import json

from ocppj import RawFrame, v16
from ocppj.cli.traffic import Traffic
from tests.support.parties import transfer_call


def test_a_password_inside_a_string_of_json_is_not_shown(capsys):
    text = transfer_call("a", json.dumps({"user": "ann", "password": "hunter2"}))
    Traffic("csms")(RawFrame(identity="CP1", direction="incoming", version=v16.VERSION, data=text))
    shown = capsys.readouterr().out
    assert "ann" in shown
    assert "hunter2" not in shown
