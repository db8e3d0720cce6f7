"""A macro's parameters, and how the arguments of a call are bound to them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, Where, unknown

Argument = tuple[int, str]
"""An argument's offset in the text of the call, and its own text."""


class Parameter(NamedTuple):
    name: str
    default: str = ""
    """What it stands for when its argument is missing or empty."""
    required: bool = False
    takes_rest: bool = False
    """It takes all that is left of the call, as it is written, commas included."""
    defaults_to_label: bool = False
    """Its default is a new local label at each call."""


class ArgumentSyntax(NamedTuple):
    """How a syntax writes the arguments of a call."""

    split: Callable[[str], list[Argument]]
    too_many: Callable[[str, int, int, str], BadInput]
    """Words the fault, given the macro's name, its number of parameters, the number of
    arguments, and the first argument that is left over."""
    named: Callable[[str], tuple[str, str] | None] | None = None
    """If an argument names its parameter, this gives the name and the text that it is to have."""
    value: Callable[[str, Where], str] | None = None
    """Unquotes or evaluates an argument once it is bound, if `split` has not done so."""


def hide_duplicates(parameters: Iterable[Parameter]) -> Iterator[Parameter]:
    """Of several with one name, only the first keeps it. The others still take an argument."""
    seen = set()
    for position, parameter in enumerate(parameters):
        name = parameter.name
        yield parameter._replace(name=f"{name} {position}") if name in seen else parameter
        seen.add(name)


def bind(
    name: str, parameters: Sequence[Parameter], text: str, syntax: ArgumentSyntax, where: Where
) -> tuple[dict[str, str], list[Argument]]:
    """What each parameter stands for in a call of the macro `name`, and the call's arguments."""
    arguments, named, value = syntax.split(text), syntax.named, syntax.value
    values: dict[str, str] = {}
    unfilled = iter(parameters)
    for start, argument in arguments:
        if named and (pair := named(argument)):
            key, argument = pair
            if key not in (names := [parameter.name for parameter in parameters]):
                raise BadInput(unknown("parameter", key, names), key)
        elif (parameter := next(unfilled, None)) is None:
            raise syntax.too_many(name, len(parameters), len(arguments), argument)
        elif parameter.takes_rest:
            values[parameter.name] = text[start:]
            break
        else:
            key = parameter.name
        values[key] = value(argument, where) if value else argument
    for parameter in parameters:
        if not values.get(parameter.name):
            if parameter.required:
                raise BadInput(f"'{name}' needs a value for '{parameter.name}'")
            values[parameter.name] = parameter.default
    return values, arguments
