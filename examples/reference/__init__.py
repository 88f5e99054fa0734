"""A CSMS to copy and grow. docs/reference-csms.md describes it."""
