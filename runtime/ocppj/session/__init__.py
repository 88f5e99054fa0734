"""One connection, for every role and version: dispatch, correlation, one CALL in flight, timeouts."""
