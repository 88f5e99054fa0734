"""Schemas to Python. Use it through `ocppj generate`, `ocppj stubs` and `ocppj diff`.

settings, sources --inputs, importer, patches--> definitions --catalog, models, bindings--> Python
"""
