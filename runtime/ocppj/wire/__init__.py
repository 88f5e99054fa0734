"""OCPP-J frames as text, with no I/O."""
