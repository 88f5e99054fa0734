"""WebSockets behind one three-method protocol: the built-in server, ASGI and the client."""
