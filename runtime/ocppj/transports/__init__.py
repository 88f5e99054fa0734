"""WebSockets behind one three-method protocol: the built-in server, ASGI, the client, and a pair in memory."""
