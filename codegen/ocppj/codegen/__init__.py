"""Schemas to Python. Use it through `ocppj generate` and `ocppj stubs`.

published files --sources, corrections, importer--> messages.schema.json --catalog, models, bindings--> Python
"""
