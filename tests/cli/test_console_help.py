"""`help` in the console."""

import pytest

from ocppj import v16, v201
from ocppj.cli.console.help import show_help, topics_of
from ocppj.cli.console.requests import CommandError
from tests.support.parties import VERSIONS


@pytest.fixture
def shown(capsys):
    def show(versions, topic):
        show_help([v.VERSION for v in versions], topic.split())
        return " ".join(capsys.readouterr().out.split())

    return show


def test_an_action_has_its_fields_and_their_docstrings_in_each_version(shown):
    text = shown([v16, v201], "reset")
    assert text.startswith("Reset in OCPP 1.6 Restart the station. type: required, one of Hard, Soft Whether to")
    assert "Soft: Ends each transaction cleanly" in text
    assert "Reset in OCPP 2.0.1 Restart the station. type: required, one of Immediate, OnIdle" in text


def test_a_nested_field_is_reached_by_its_path(shown):
    assert "See: help SetVariables setVariableData" in shown([v201], "SetVariables")
    assert "setVariableData.variable.name: required, text" in shown([v201], "SetVariables setVariableData.variable")
    alone = shown([v16], "RemoteStartTransaction idTag")
    assert ("idTag: required, text of at most 20 characters The token" in alone, "connectorId" in alone) == (
        True,
        False,
    )
    assert "key: optional, a list, each text" in shown([v16], "GetConfiguration key.0")


def test_keys_and_variables(shown):
    assert shown([v16], "AuthorizationKey").startswith("AuthorizationKey in OCPP 1.6: text, write-only The station's")
    assert shown([v201], "HeartbeatInterval").startswith(
        "OCPPCommCtrlr.HeartbeatInterval in OCPP 2.0.1: an integer How"
    )


def test_the_list_has_only_what_a_csms_sends(shown):
    text = shown([v16], "")
    assert ("RemoteStartTransaction" in text, "Heartbeat" in text) == (True, False)
    assert "which only a station sends" in shown([v16], "Heartbeat")


@pytest.mark.parametrize(
    ("topic", "explanation"),
    [("Rset", "did you mean Reset"), ("Reset typo", "did you mean type"), ("Reset a b", "help ACTION FIELD")],
)
def test_an_unknown_topic(shown, topic, explanation):
    with pytest.raises(CommandError, match=explanation):
        shown([v16, v201], topic)


@pytest.mark.slow
@pytest.mark.parametrize("v", VERSIONS)
def test_every_topic_is_explained_without_the_generators_notes(shown, v):
    for topic in topics_of(v.VERSION):
        text = shown([v], topic)
        assert f"{topic} in OCPP {v.VERSION.name}" in text
        assert not any(note in text for note in ("`", " on the wire.", "Sent by the CSMS as"))


def test_a_key_or_variable_lists_its_options(shown):
    assert shown([v201], "AuthCacheCtrlr.Policy").endswith("Options: LRU, LFU, FIFO, CUSTOM")
    assert "Members: Energy.Active.Export.Register, " in shown([v16], "MeterValuesSampledData")
    assert "Options" not in shown([v16], "LocalPreAuthorize")
