"""The side that accepts WebSockets: the built-in server with its two engines, and ASGI."""
