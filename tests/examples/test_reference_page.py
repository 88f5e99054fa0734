"""The reference CSMS's page, in a real browser."""

import json

import pytest

from tests.examples.browser import browser
from tests.examples.reference import PASSWORD, event, eventually, meter_values, send, start, status, status2
from tests.support.parties import hear

MARKUP = "<b>bold</b>"

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
async def tab(csms, tmp_path_factory):
    """The page, with the token entered."""
    token = json.dumps((csms.folder / "data" / "token").read_text())
    async with browser(tmp_path_factory.mktemp("browser")) as tab:
        await tab.do("Page.navigate", url=str(csms.http.base_url))
        await eventually(lambda: tab.value(f"document.querySelector('#token').value = {token}"))
        await shows(tab, "main:not([hidden])", "Stations")
        yield tab


def element(selector):
    return f"document.querySelector({json.dumps(selector)})"


async def shows(tab, selector, text):
    await eventually(lambda: tab.value(f"{element(selector)}.innerText.includes({json.dumps(text)})"))


async def click(tab, selector):
    """Once it can be clicked, and with a yes to any question."""
    press = "button => !button.disabled && !button.hidden && (window.confirm = () => true, button.click(), true)"
    await eventually(lambda: tab.value(f"({press})({element(selector)})"))


async def submit(tab, form, **fields):
    for name, value in fields.items():
        await tab.value(f"{element(form)}.elements.{name}.value = {json.dumps(value)}")
    await click(tab, f"{form} button")


async def accept(socket):
    _, message_id, *request = await hear(socket)
    await socket.send(json.dumps([3, message_id, {"status": "Accepted"}]))
    return request


async def test_the_page_fits_a_phone_and_a_chargers_text_stays_text(csms, tab):
    async with csms.new_station() as (_, socket):
        boot = {"chargePointVendor": MARKUP, "chargePointModel": "W" * 20, "firmwareVersion": MARKUP}
        await send(socket, ("BootNotification", boot))
        await send(socket, status("Faulted", 0, 0, errorCode="OtherError", info=MARKUP))
        for connector in (1, 2):
            await send(socket, status("SuspendedEVSE", 0, connector))
        number = (await send(socket, start(tag=MARKUP)))["transactionId"]
        for minute in (1, 2):
            await send(socket, meter_values(number, minute, {"measurand": "Power.Active.Import", "value": "7000"}))

    for selector in (".model", ".version", ".fault", ".facts", ".payload"):
        await shows(tab, selector, MARKUP)
    await shows(tab, "article .from", "2024")
    await eventually(lambda: tab.value(f"{element('article polyline')}.points.length"))
    await tab.value(f"{element('#answer')}.textContent = 'W'.repeat(48)")  # as long as an identity
    await tab.value("document.querySelectorAll('details').forEach(each => each.open = true)")
    for width in (320, 400, 700, 820, 1200):
        await tab.do("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False)
        assert await tab.value("(page => page.scrollWidth - page.clientWidth)(document.documentElement)") == 0, width


async def test_an_operator_adds_a_station_and_a_tag_and_runs_a_transaction(csms, tab):
    row = '#stations [data-key="Bay#1"]'
    await submit(tab, "#new-station", identity="Bay#1", password=PASSWORD, zone="Mars")
    await shows(tab, "#answer", "time_zone")
    await submit(tab, "#new-station", zone="Europe/Oslo", tolerances="timestamps, arrays")
    await shows(tab, row, "offline")
    assert (await csms.station("Bay#1"))["tolerances"] == ["TIMESTAMPS", "ARRAYS"]

    async with csms.connect("Bay#1", "2.0.1") as socket:
        await send(socket, status2("Occupied", 0))
        await shows(tab, row, "EVSE 1: Occupied")
        await tab.value(f"{element('#tag')}.value = 'Guest'")
        await click(tab, f"{row} .connector button")
        await shows(tab, "#answer", "the tag 'Guest' is unknown")
        await submit(tab, "#new-tag", tag="Guest", expires="2100-06-01T12:00")
        await shows(tab, '#tags [data-key="Guest"]', "2100")
        await click(tab, f"{row} .connector button")
        action, payload = await accept(socket)
        assert (action, payload["idToken"]["idToken"]) == ("RequestStartTransaction", "Guest")

        await click(tab, '#tags [data-key="Guest"] .block')
        await shows(tab, '#tags [data-key="Guest"] .state', "Blocked")
        await send(socket, event("Started", 1, {"value": 500}, evse={"id": 1}, idToken=payload["idToken"]))
        await eventually(lambda: tab.value(f"{element(f'{row} .connector button')}.disabled"))
        await shows(tab, "article", "Its tag was refused: Blocked.")
        await click(tab, f"{row} .reset")
        assert await accept(socket) == ["Reset", {"type": "Immediate"}]
        await click(tab, "article .close")
        await shows(tab, "article", "An operator closed it")
        await send(socket, event("Ended", 3, {"value": 100}))
        await shows(tab, "article", "A reading is lower than an earlier one.")

    await tab.value(f"{element('#filter')}.value = 'Bay#1'")
    await shows(tab, "#totals", "Last 30 days: 0.000 kWh to bill")
    await eventually(lambda: tab.value("document.querySelectorAll('article').length === 1"))
    await click(tab, f"{row} .remove")
    await eventually(lambda: tab.value(f"!{element(row)}"))


async def test_a_reload_keeps_the_token_and_the_export_is_saved(csms, tab, tmp_path):
    await tab.value("window.isOld = true")
    await tab.do("Page.reload")
    await eventually(lambda: tab.value(f"!window.isOld && !{element('main')}.hidden"))
    await tab.do("Page.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
    await click(tab, "#export")

    async def saved():
        return (file := tmp_path / "transactions.csv").exists() and file.read_bytes()

    assert await eventually(saved) == (await csms.http.get("/api/transactions.csv")).content
