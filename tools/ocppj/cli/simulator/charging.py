"""A transaction of a simulated station, from the token to the free connector."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING

import anyio

from ocppj.cli.simulator import configuration
from ocppj.cli.simulator.messages import PERIODIC, Messages2x, group_in, info_in
from ocppj.cli.simulator.state import WH_PER_READING, ChargingPhase, Connector, Declined, Payload, Posted, token_key
from ocppj.profiles import ProfileRefused, Transaction
from ocppj.session.tasks import task_group

if TYPE_CHECKING:
    from ocppj.cli.simulator.charger import Charger


class Charging:
    """The course of the transaction that has claimed a connector."""

    def __init__(self, charger: "Charger", connector: Connector) -> None:
        assert connector.transaction is not None
        self._charger, self._state = charger, charger.state
        self._connector, self._transaction = connector, connector.transaction

    async def run(self) -> None:
        charger, state, connector = self._charger, self._state, self._connector
        await charger.announce()
        if await self._authorize():
            async with task_group() as watching:
                start = self._start()
                for number in (0, connector.id):
                    watching.start_soon(self._obey_profiles, number)
                await self._while_online(start)
                await charger.announce()
                await self._meter()
            await self._while_online(self._stop())
            await charger.announce()
        connector.transaction = None
        await charger.announce()
        state.running -= 1
        state.changed()

    async def _while_online(self, posted: Posted) -> None:
        charger, state = self._charger, self._state
        await state.until(lambda: posted.is_settled or not charger.is_online)

    async def _authorize(self) -> bool:
        """A token that may start takes up the connector's reservation."""
        charger, state, connector, transaction = self._charger, self._state, self._connector, self._transaction
        reservation = connector.reservation
        is_stranger = reservation is not None and not reservation.admits(transaction)
        if is_stranger or not transaction.is_remote or charger.setting(configuration.AUTHORIZE_REMOTE_START):
            uses_list = charger.setting(configuration.LIST_ENABLED) and charger.setting(configuration.PRE_AUTHORIZE)
            info = state.local_list.get(token_key(transaction.token), {}) if uses_list else {}
            if info.get("status") != "Accepted":
                response = await charger.call(charger.messages.authorize(transaction))
                if response is None or not charger.is_accepted("Authorize", info := info_in(response)):
                    return False
            transaction.group = group_in(info) or transaction.group
        reservation = connector.reservation
        if transaction.stop_reason or (reservation and not reservation.admits(transaction)):
            return False
        connector.reservation, transaction.reservation_id = None, reservation.id if reservation else None
        await charger.announce()
        return not transaction.stop_reason

    def _start(self) -> Posted:
        charger, state, connector, transaction = self._charger, self._state, self._connector, self._transaction
        started = datetime.now(UTC)

        def on_settled(response: Payload | None) -> None:
            state.unanswered.discard(transaction)
            if response is None:
                return charger.abandon(transaction)
            transaction.id = response.get("transactionId", transaction.id)
            if connector.transaction is transaction and connector.is_charging:
                charger.profiles.start(connector.id, Transaction(transaction.id, started))
            # A fleet shares one token, so a CSMS may well say ConcurrentTx to the transaction that each station plays.
            is_invalid = transaction.is_remote and info_in(response).get("status", "Accepted") != "Accepted"
            if is_invalid and charger.setting(configuration.STOP_ON_INVALID_ID):
                state.stop([transaction], "DeAuthorized")

        begun = Transaction(None if charger.is_16 else transaction.id, started)
        try:
            charger.profiles.start(connector.id, begun, transaction.profile)
        except ProfileRefused as refusal:  # it is sound, but does not fit in with the others
            charger.report(Declined(f"the profile of a remote start was refused: {refusal}"), None)
        self._share_power("Charging")
        state.unanswered.add(transaction)
        measurands = charger.setting(configuration.START_MEASURANDS)
        return charger.post(charger.messages.start(connector, transaction, measurands), transaction, on_settled)

    def _stop(self) -> Posted:
        charger, state, connector, transaction = self._charger, self._state, self._connector, self._transaction

        def on_settled(response: Payload | None) -> None:
            state.finished += response is not None

        transaction.stop_reason = transaction.stop_reason or "Local"
        charger.profiles.stop(connector.id)
        self._share_power("Finishing")
        measurands = charger.setting(configuration.END_MEASURANDS)
        return charger.post(charger.messages.stop(connector, transaction, measurands), transaction, on_settled)

    async def _obey_profiles(self, number: int) -> None:
        charger, transaction = self._charger, self._transaction
        async for _ in charger.profiles.watch(number, unit="W"):
            self._share_power(transaction.phase)

    def _share_power(self, phase: ChargingPhase) -> None:
        """Put the transaction in a phase, and tell the CSMS of each running one that is suspended or resumed."""
        charger, state, transaction = self._charger, self._state, self._transaction
        before = [(each, each.status) for each in state.connectors if each.is_charging]
        transaction.phase = phase
        state.share_power(charger.profiles)
        for other, status in before:
            if other.transaction and other.is_charging and other.status != status:
                charger.tasks.start_soon(charger.announce)
                if isinstance(charger.messages, Messages2x):
                    charger.post(charger.messages.charging_state(other, other.transaction), other.transaction)

    async def _meter(self) -> None:
        charger, state, connector, transaction = self._charger, self._state, self._connector, self._transaction
        scenario, taken = state.scenario, 0
        while taken != transaction.readings:
            if transaction.readings is None:
                await self._wait_for_sample()
            elif scenario.interval:
                await state.until(lambda: transaction.stop_reason, scenario.interval)
            else:  # the CSMS's answers set the pace
                await state.until(lambda: transaction.stop_reason or charger.is_online)
            if transaction.stop_reason:
                return
            taken += 1
            if not connector.follows_clock:
                connector.wh += WH_PER_READING
            if measurands := charger.setting(configuration.MEASURANDS):
                reading = charger.messages.reading(connector, measurands, PERIODIC, scenario.custom_data)
                await self._while_online(charger.post(reading, transaction))

    async def _wait_for_sample(self) -> None:
        charger, transaction = self._charger, self._transaction
        started = anyio.current_time()
        while not transaction.stop_reason:
            if await charger.outlasts(configuration.SAMPLE_INTERVAL, lambda seconds: started + seconds, transaction):
                return
