"""A fleet against a cluster while things break. `python -m tests.soak --help` shows the options."""
