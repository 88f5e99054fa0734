"""Judging the data inside a DataTransfer, where the bindings have that vendor's message."""

import pkgutil
from collections.abc import Callable
from functools import cache, reduce
from importlib import import_module
from operator import or_

from ocppj.cli.bindings import package_of
from ocppj.cli.check.verdicts import Verdict
from ocppj.model.base import Model, with_data_options
from ocppj.model.errors import Fault, InvalidPayload, Rule, TransferRefused
from ocppj.model.handlers import BINDINGS
from ocppj.model.tolerance import DataOptions, Tolerance
from ocppj.model.vendors import TRANSFER, VendorMessage, ids_of
from ocppj.model.version import Role, Version


def vendor_message(verdict: Verdict) -> VendorMessage | None:
    """The one that an accepted request carries."""
    if verdict.action != TRANSFER or verdict.message is None:
        return None
    fields = vars(verdict.message)
    return _known(verdict.version).get(ids_of(verdict.version, fields["vendor_id"], fields["message_id"]))


@cache
def _known(version: Version) -> dict[tuple[str, str], VendorMessage]:
    if package := package_of(version):
        for module in pkgutil.iter_modules([f"{folder}/vendors" for folder in package.__path__]):
            import_module(f"{package.__name__}.vendors.{module.name}")
    parts = [each.part for each in BINDINGS.values() if each.part and each.version is version]
    return {ids_of(version, each.vendor_id, each.message_id): each for each in parts}


def with_request(verdict: Verdict, message: VendorMessage, tolerance: Tolerance, sender: Role | None) -> Verdict:
    if sender is not None and message.sender not in (sender, "both"):
        cause = f"this vendor's {message.message_id} is not sent by the {'CSMS' if sender == 'csms' else 'station'}"
        return verdict._replace(invalid=InvalidPayload([Fault("messageId", cause, Rule.VALUE)]), message=None)
    return _with_data(verdict, message.open_request, tolerance)


def with_response(verdict: Verdict, message: VendorMessage, tolerance: Tolerance) -> Verdict:
    return _with_data(verdict, message.open_reply, tolerance) if verdict.version is message.version else verdict


def _with_data(verdict: Verdict, read: Callable[[Model], Model], tolerance: Tolerance) -> Verdict:
    if verdict.message is None:
        return verdict
    try:
        inner = read(with_data_options(verdict.message, DataOptions(tolerance)))
    except TransferRefused:
        return verdict
    except InvalidPayload as invalid:
        needed = invalid.tolerance and invalid.tolerance | verdict.used
        return verdict._replace(invalid=InvalidPayload(invalid.faults, needed), message=None)
    return verdict._replace(used=reduce(or_, (each.kind for each in inner.deviations), verdict.used))
