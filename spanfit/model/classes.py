"""`NamedTuple` and `dataclass`, for a program that has to start quickly.

The standard ones compile several methods for each class as it is defined. spanfit defines over a
hundred, and that took longer than a small job does. These compile a constructor once it is used
often, and nothing else. A type checker sees the standard ones, and `dataclasses.replace` and
`dataclasses.fields` work on the classes. Only what spanfit uses is here: there is no inheritance.
"""

from __future__ import annotations

from collections import namedtuple
from functools import cache, partial
from operator import attrgetter
from types import FunctionType
from typing import TYPE_CHECKING

__all__ = ["NamedTuple", "dataclass", "field", "replace"]

if TYPE_CHECKING:
    from dataclasses import dataclass, field, replace
    from typing import NamedTuple
else:
    _MISSING = object()
    _NAMES = [f"item{number}" for number in range(16)]
    _ITEMS = list(map(vars(namedtuple("Items", _NAMES)).get, _NAMES))
    """These read an item of any tuple, and much faster than a property would."""

    class _Tuple(tuple):
        __slots__ = ()

        def _replace(self, /, **changes):
            made = tuple.__new__(type(self), map(changes.pop, self._fields, self))
            if changes:
                raise ValueError(f"there are no such fields: {list(changes)}")
            return made

        def _asdict(self):
            return dict(zip(self._fields, self))

        def __getnewargs__(self):
            return tuple(self)

        def __repr__(self):
            return _described(self)

    class _TupleType(type):
        def __new__(cls, name, bases, body):
            if not bases:
                return super().__new__(cls, name, bases, body)
            names = tuple(body["__annotations__"])
            defaults = tuple(body[each] for each in names if each in body)
            code = _tuple_constructor(len(names)).replace(co_varnames=("_class", *names))
            body["__new__"] = FunctionType(code, {"_new": tuple.__new__}, "__new__", defaults)
            body.update(zip(names, _ITEMS[: len(names)], strict=True))
            body.update(__slots__=(), _fields=names, __match_args__=names)
            return type(name, (_Tuple,), body)

    class NamedTuple(metaclass=_TupleType):
        pass

    @cache
    def _tuple_constructor(size):
        items = ", ".join(_NAMES[:size])
        return eval(f"lambda _class, {items}: _new(_class, ({items},))").__code__

    class field(NamedTuple):
        default: object = _MISSING
        default_factory: object = _MISSING
        compare: bool = True

    class _OnFirstUse:
        """An attribute of a class, which `make(cls)` gives when it is first asked for."""

        def __init__(self, name, make):
            self._name, self._make = name, make

        def __get__(self, instance, cls):
            owner = next(each for each in cls.__mro__ if self._name in vars(each))
            value = self._make(owner)
            setattr(owner, self._name, value)
            is_method = instance is not None and isinstance(value, FunctionType)
            return value.__get__(instance) if is_method else value

    class _Initializer(_OnFirstUse):
        """Compiling a constructor takes as long as making some dozens of instances without one."""

        def __init__(self, fields, frozen):
            super().__init__("__init__", partial(_constructor, fields, frozen))
            self._fields, self._uses_left = fields, 40

        def __get__(self, instance, cls):
            if instance is None or self._uses_left <= 0:
                return super().__get__(instance, cls)
            self._uses_left -= 1
            return partial(self._fill, instance)

        def _fill(self, instance, /, *arguments, **named):
            given = dict(zip(self._fields, arguments), **named)
            left_out = [it for name, it in self._fields.items() if name not in given]
            if len(arguments) + len(named) + len(left_out) != len(self._fields) or any(
                default is factory for default, factory, _ in left_out
            ):
                # The compiled one says what is wrong with the arguments.
                return super().__get__(instance, type(instance))(*arguments, **named)
            for name, (default, factory, _) in self._fields.items():
                value = given.get(name, default)
                object.__setattr__(instance, name, factory() if value is _MISSING else value)
            return instance.__post_init__() if hasattr(instance, "__post_init__") else None

    def dataclass(cls=None, /, *, frozen=False, slots=False, eq=True, repr=True):
        if cls is None:
            return partial(dataclass, frozen=frozen, slots=slots, eq=eq, repr=repr)
        body = {key: it for key, it in vars(cls).items() if key not in ("__dict__", "__weakref__")}
        given = {name: body.pop(name, _MISSING) for name in body.get("__annotations__", ())}
        fields = {name: it if type(it) is field else field(it) for name, it in given.items()}
        body["__match_args__"] = names = tuple(fields)
        if slots:
            body["__slots__"] = names
        body["__init__"] = _Initializer(fields, frozen)
        for name in ("__dataclass_fields__", "__dataclass_params__"):
            body[name] = _OnFirstUse(name, partial(_as_standard, fields, name))
        if repr:
            body.setdefault("__repr__", _described)
        if eq:
            key = attrgetter("__class__", *(name for name in names if fields[name].compare))
            body["__eq__"] = lambda self, other: (
                key(self) == key(other) if type(other) is type(self) else NotImplemented
            )
            body["__hash__"] = (lambda self: hash(key(self)[1:])) if frozen else None
        if frozen:
            body["__setattr__"] = body["__delattr__"] = _refuse
            body["__reduce__"] = lambda self: (type(self), tuple(_values(self).values()))
        return type(cls.__name__, cls.__bases__, body)

    def replace(it, /, **changes):
        return type(it)(**(_values(it) | changes))

    def _values(it):
        return {name: getattr(it, name) for name in it.__match_args__}

    def _described(it):
        values = ", ".join(f"{name}={value!r}" for name, value in _values(it).items())
        return f"{type(it).__name__}({values})"

    def _refuse(it, name, *value):
        from dataclasses import FrozenInstanceError

        raise FrozenInstanceError(f"cannot change the field '{name}'")

    def _constructor(fields, frozen, cls):
        names, parameters, lines = {"_set": object.__setattr__, "_MISSING": _MISSING}, [], []
        for name, (default, factory, _) in fields.items():
            names[f"_default_{name}"], names[f"_make_{name}"] = default, factory
            is_needed = default is _MISSING and factory is _MISSING
            parameters.append(name if is_needed else f"{name}=_default_{name}")
            value = (
                name if factory is _MISSING else f"_make_{name}() if {name} is _MISSING else {name}"
            )
            lines.append(f"_set(self, '{name}', {value})" if frozen else f"self.{name} = {value}")
        lines.append("self.__post_init__()" if hasattr(cls, "__post_init__") else "pass")
        exec(f"def __init__(self, {', '.join(parameters)}): {'; '.join(lines)}", names)
        names["__init__"].__qualname__ = f"{cls.__name__}.__init__"
        return names["__init__"]

    def _as_standard(fields, name, cls):
        import dataclasses

        def standard(it):
            given = {key: value for key, value in it._asdict().items() if value is not _MISSING}
            return dataclasses.field(**given)

        rows = [(key, object, standard(it)) for key, it in fields.items()]
        return getattr(dataclasses.make_dataclass(cls.__name__, rows), name)
