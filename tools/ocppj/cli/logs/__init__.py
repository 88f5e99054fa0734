"""The parts of `ocppj check`: from a log's bytes to its frames, and from those to a report."""
