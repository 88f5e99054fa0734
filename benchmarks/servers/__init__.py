"""The servers under load. Each is a process that prints its loopback port, and serves until it is killed."""
