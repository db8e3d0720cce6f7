"""The syntax of NASM."""
