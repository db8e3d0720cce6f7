"""The equivalence checker, which the driver runs on every packed program.

It shares no code with the passes. It takes from them only hints: which label became which, and
which labels start shared routines. A wrong hint makes the check fail, and cannot make it pass.
"""
