"""A simulated station: what it knows, what it sends, and how it answers a CSMS."""
