"""Picks spanfit's own flags out of another tool's command line.

A stand-in may do no more than hand its arguments on, so this module imports nothing.
"""

ENVIRONMENT = "SPANFIT_FLAGS"
"""The variable that holds flags for every stand-in. Those on the command line come after them."""

_PLAIN = ("--pack", "--pack-to-fit", "--reorder")
_WITH_A_VALUE = ("--keep", "--pin", "--explicit", "--strategy", "--config")
_OUTPUTS = ("--map", "--listing", "--report")


def split(arguments: list[str], with_a_value: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """Return spanfit's arguments and the tool's. Its options `with_a_value` take the next one."""
    ours: list[str] = []
    theirs: list[str] = []
    owner = None
    for argument in arguments:
        if owner is not None:
            owner.append(argument)
            owner = None
        elif argument.partition("=")[0] in (*_PLAIN, *_WITH_A_VALUE, *_OUTPUTS):
            ours.append(argument)
            owner = None if argument in _PLAIN or "=" in argument else ours
        else:
            theirs.append(argument)
            owner = theirs if argument in with_a_value else None
    return ours, theirs
