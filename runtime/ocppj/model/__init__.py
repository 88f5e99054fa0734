"""The lowest layer: what a message is, and how JSON becomes one. Generated code imports its base types from here."""

from ocppj.model.base import DataCarrier, Extension, Model
from ocppj.model.handlers import (
    Context,
    CsmsHandler,
    CsmsPeer,
    StationHandler,
    StationPeer,
    handles,
    handles_vendor_message,
)
from ocppj.model.shapes import MatchesPattern, UniqueItems, Uri
from ocppj.model.vendors import VendorMessage
from ocppj.model.version import Action, FromCsms, FromStation, SentByStation, Version

__all__ = [
    "Action",
    "Context",
    "CsmsHandler",
    "CsmsPeer",
    "DataCarrier",
    "Extension",
    "FromCsms",
    "FromStation",
    "MatchesPattern",
    "Model",
    "SentByStation",
    "StationHandler",
    "StationPeer",
    "UniqueItems",
    "Uri",
    "VendorMessage",
    "Version",
    "handles",
    "handles_vendor_message",
]
