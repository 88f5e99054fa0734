"""The side that opens a WebSocket: a station, or a local controller towards its CSMS."""
