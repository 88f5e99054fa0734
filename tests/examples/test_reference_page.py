"""The reference CSMS's page, in a real browser."""

import json

from tests.examples.browser import browser
from tests.examples.reference import at, eventually, meter_values, send, start

MARKUP = "<b>bold</b>"


async def test_the_page_fits_a_phone_and_a_chargers_text_stays_text(csms, tmp_path):
    async with csms.new_station() as (_, socket):
        await send(socket, ("BootNotification", {"chargePointVendor": MARKUP, "chargePointModel": "W" * 20}))
        for connector in range(3):
            status = {"connectorId": connector, "errorCode": "NoError", "status": "SuspendedEVSE", "timestamp": at(0)}
            await send(socket, ("StatusNotification", status))
        number = (await send(socket, start(tag=MARKUP)))["transactionId"]
        for minute in (1, 2):
            await send(socket, meter_values(number, minute, {"measurand": "Power.Active.Import", "value": "7000"}))

    token = json.dumps((csms.folder / "data" / "token").read_text())
    async with browser(tmp_path) as tab:
        await tab.do("Page.navigate", url=str(csms.http.base_url))
        await eventually(lambda: tab.value(f"document.querySelector('#token').value = {token}"))
        await eventually(lambda: tab.value("document.querySelector('article polyline').points.length"))
        assert (await tab.value("document.body.innerText")).count(MARKUP) == 2
        await tab.value("document.querySelector('#answer').textContent = 'W'.repeat(48)")  # as long as an identity
        for width in (320, 400, 700, 1200):
            await tab.do(
                "Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False
            )
            assert await tab.value("(page => page.scrollWidth - page.clientWidth)(document.documentElement)") == 0, (
                width
            )
