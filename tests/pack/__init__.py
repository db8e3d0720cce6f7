"""Tests of packing, and the random C programs that check it."""
