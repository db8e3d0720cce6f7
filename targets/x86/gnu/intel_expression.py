"""Parses an operand of GNU's Intel syntax into a tree. `intel.py` says what the tree means.

expression := binary ("[" binary "]" (OPERATOR binary)*)*
binary     := unary (OPERATOR unary)*
unary      := ("-" | "+" | "~" | "!" | "not") unary | KEYWORD unary (":" unary)* | primary
primary    := "(" expression ")" | "[" expression "]" | REGISTER | NUMBER | NAME
KEYWORD    := "offset" | "short" | SIZE "ptr" | SIZE "bcst"

The operators are those of any expression, and ":", which binds the most tightly. A "[" after a
value binds the least tightly, so `offset table + 2[4]` is `((offset table) + 2)[4]`.
"""

from __future__ import annotations

from collections.abc import Container

from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86.gnu import grammar, lexer

_TOKEN = regex(rf"(?<!\w)%?[sS][tT]\s*\(\s*[0-7]\s*\)|@\s*\w*|{grammar.INTEL.token.pattern}")
_IS_ATOM = regex(rf"[0-9]\w*|{lexer.SYMBOL}").fullmatch
_INDEX, _KEYWORD, _COLON = 1, 9, 10
_PRECEDENCE = {name.lower(): each.precedence for name, each in grammar.INTEL.binary.items()}
_PRECEDENCE |= {"[": _INDEX, ":": _COLON}
_CLOSERS = {"(": ")", "[": "]"}
_SIGNS = ("-", "+", "~", "!", "!!", "not")

RESERVED = frozenset(
    {*filter(str.isalpha, _PRECEDENCE), *grammar.SIZE_WORDS, "not", "offset", "short", "flat"}
)
"""Beside the registers, the words that are no symbols."""


class Node(NamedTuple):
    """`kind` is "atom", "register", "unary", "binary", "[", ":", or a keyword."""

    kind: str
    word: str = ""
    """The atom, the register, the operator, or the size."""
    operands: tuple[Node, ...] = ()
    depth: int = 0


def parse(text: str, registers: Container[str], naked: bool) -> tuple[Node, str]:
    """The tree, and any modifier such as `@GOT`. With `naked`, a register needs no `%`."""
    parser = _Parser(_TOKEN.findall(text)[::-1], registers, naked)
    tree = parser.expression(0, 0)
    if parser.pending:
        stray = parser.pending[-1]
        raise BadInput(f"'{stray}' is not expected here; is an operator or a comma missing?", stray)
    return tree, parser.modifier


def _node(kind: str, word: str, *operands: Node) -> Node:
    depth = 1 + max(each.depth for each in operands)
    _check_depth(depth)
    return Node(kind, word, operands, depth)


def _check_depth(depth: int) -> None:
    if depth > limits.EXPRESSION_DEPTH:
        raise BadInput(f"this expression nests more than {limits.EXPRESSION_DEPTH} deep")


class _Parser:
    def __init__(self, pending: list[str], registers: Container[str], naked: bool) -> None:
        self.pending = pending
        """The tokens still to read, last first."""
        self.modifier = ""
        self._registers, self._naked = registers, naked

    def expression(self, floor: int, depth: int) -> Node:
        tree = self._unary(depth)
        while operator := self._next():
            if operator[0] == "@" and len(operator) > 1 and not self.modifier:
                self.modifier = self.pending.pop()[1:].strip().lower()
                continue
            precedence = _PRECEDENCE.get(operator, 0)
            if precedence <= floor:
                break
            self.pending.pop()
            right = self.expression(precedence, depth + 1)
            if operator == "[":
                self._close("[")
            tree = _node(operator if operator in "[:" else "binary", operator, tree, right)
        return tree

    def _next(self) -> str:
        return self.pending[-1].lower() if self.pending else ""

    def _close(self, opener: str) -> None:
        if self._next() != _CLOSERS[opener]:
            raise BadInput(f"this '{opener}' has no matching '{_CLOSERS[opener]}'", opener)
        self.pending.pop()

    def _unary(self, depth: int) -> Node:
        _check_depth(depth)
        if not self.pending:
            raise BadInput("a value is missing")
        token = self.pending.pop()
        word = token.lower()
        if word in _CLOSERS:
            tree = self.expression(0, depth + 1)
            self._close(word)
            return tree if word == "(" else _node("[", "", tree)
        if word in _SIGNS:
            tree = self._unary(depth + 1)
            return tree if word == "+" else _node("unary", word, tree)
        if word in ("offset", "short"):
            return _node(word, "", self.expression(_KEYWORD, depth + 1))
        if word in grammar.SIZE_WORDS:
            if self._next() in ("ptr", "bcst"):
                return _node(self.pending.pop().lower(), word, self.expression(_KEYWORD, depth + 1))
            # GNU as takes `dword [rax]` for `[rax + 4]`, which nobody means.
            if self._next() == "[" or (_IS_ATOM(self._next()) and self._next() not in _PRECEDENCE):
                raise BadInput(f"'ptr' is missing after '{token}'", token)
        return self._primary(token)

    def _primary(self, token: str) -> Node:
        word = token.lower()
        if word == "%" and self._next()[:1].isalpha():
            return Node("register", "".join(self.pending.pop().lower().split()))
        if word[:3] == "%st" or (word[:2] == "st" and word[-1] == ")" and self._naked):
            return Node("register", "".join(word.split()).removeprefix("%"))
        if self._naked and (word in self._registers or word == "flat"):
            return Node("register", word)
        if word in _PRECEDENCE or not _IS_ATOM(token):
            raise BadInput(f"'{token}' is not expected here", token)
        return Node("atom", token)
