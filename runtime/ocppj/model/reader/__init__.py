"""The tolerant reader. It runs only on a payload that Pydantic has refused, and generated code never imports it."""
