"""The lowest layer: what a message is, and how JSON becomes one. Generated code imports its base types from here."""

from ocppj.model.base import DataCarrier, Model
from ocppj.model.context import Context, CsmsPeer, StationPeer
from ocppj.model.extension import Extension
from ocppj.model.handlers import CsmsHandler, StationHandler, handles
from ocppj.model.shapes import Uri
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
    "Model",
    "SentByStation",
    "StationHandler",
    "StationPeer",
    "Uri",
    "Version",
    "handles",
]
