"""One set of handlers and calls, written against OCPP 2.1, for stations of 2.0.1 too."""

from ocppj.bridge.conversion import convert
from ocppj.bridge.serving import call, serve_as

__all__ = ["call", "convert", "serve_as"]
