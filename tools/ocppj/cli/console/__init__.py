"""The console of `ocppj serve`: commands for stations, typed at a prompt or read as a script."""
