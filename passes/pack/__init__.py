"""Packing: the passes that add and delete code. docs/packing.md says what they promise."""
