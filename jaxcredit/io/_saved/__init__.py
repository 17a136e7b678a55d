"""Saved work: a NumPy `.npz` archive of arrays, with a JSON manifest that names every field."""
