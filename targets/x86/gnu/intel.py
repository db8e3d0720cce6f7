"""What an operand in GNU's Intel syntax means, given its tree from `intel_expression.py`.

One walk takes the registers, the segment and the size out of the tree, and leaves an ordinary
expression. The operand is memory if it has a segment or a register in brackets, or if it ends in
"]" and has no `offset`. Otherwise `refers_to_memory` decides, by what its names are by then.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Value
from spanfit.model.patterns import regex
from spanfit.targets.x86.batch import Mode
from spanfit.targets.x86.gnu import fields, intel_expression, lexer, registers
from spanfit.targets.x86.gnu.intel_expression import RESERVED, Node
from spanfit.targets.x86.gnu.operands import SEGMENTS, Operand, Slot, split_decorations
from spanfit.targets.x86.quirks import ANY_BROADCAST

_SIZE_SYNONYMS = {"oword": "xmmword", "mmword": "qword"}
_ROUNDING = regex(r"\{(?:r.-)?sae\}")
# The places in which a compiler writes a symbol's name.
_COMPILED_NAME = regex(
    rf"(?:(?<=FLAT:)|(?<=\[rip \+ )|(?<![\w.$@\"])(?=\w++(?:@|(?:[-+]\d++)?\[rip[]+])))"
    rf"\w++(?!{lexer.NAME_CHARACTER})"
)


class Parsed(NamedTuple):
    operand: Operand
    """It is an immediate if it is `undecided`."""
    undecided: Node | None = None
    """The tree, if the operand's names may yet make it memory."""
    far_segment: Slot | None = None
    """What stands before the ":", if that is no register."""
    short: bool = False
    bracketed_name: bool = False
    segments: int = 0


@lru_cache(4096)
def parse(mode: Mode, text: str) -> Parsed:
    ends_in_bracket = text.endswith("]")
    text, decorations = split_decorations(text)
    if mode.naked_registers:
        decorations = decorations.replace("{k", "{%k")
    if decorations and not text:
        return Parsed(Operand("decoration", decorations=decorations))
    known = registers.names(mode)
    if mode.compiled:
        text = _COMPILED_NAME.sub(lambda found: _quote(found[0], known), text)
    tree, modifier = intel_expression.parse(text, known, mode.naked_registers)
    fields.check(modifier)
    if tree.kind == "register" and not modifier:
        decorations = _ROUNDING.sub(r", \g<0>", decorations)
        return Parsed(Operand("register", tree.word, decorations=decorations))
    walk = _Walk()
    rest = walk.reduce(tree)
    if walk.broadcast and "{1to" not in decorations:
        decorations = ANY_BROADCAST + decorations
    segment = walk.segments[0] if walk.segments else ""
    it = Operand(
        "immediate",
        value=Slot(rest or "0", modifier) if rest or modifier else None,
        segment="" if segment == "flat" else segment,
        size=_SIZE_SYNONYMS.get(walk.size, walk.size),
        decorations=decorations,
    )
    if walk.registers or segment or (ends_in_bracket and not walk.has_offset):
        it = _with_address(it._replace(kind="memory"), walk.registers)
    elif it.value and walk.has_brackets_or_segment:
        # As in GNU as, it fills a whole field, and has to fit that as it stands.
        it = it._replace(value=it.value._replace(number=None))
    undecided = tree if it.kind == "immediate" and walk.has_name else None
    return Parsed(
        it, undecided, walk.far_segment, walk.short, walk.bracketed_name, len(walk.segments)
    )


def operand(parsed: Parsed, is_memory: bool) -> Operand:
    """For any instruction but a branch."""
    if parsed.far_segment:
        raise BadInput("a segment register is needed before ':'", parsed.far_segment.expression)
    return parsed.operand._replace(kind="memory") if is_memory else parsed.operand


def direct_target(mode: Mode, text: str) -> tuple[Slot, str] | None:
    """The target and any word for its distance, unless the operand is a pointer or is far."""
    texts = lexer.operands(text, 1)
    if len(texts) > 1:
        return None
    parsed = parse(mode, texts[0])
    it = parsed.operand
    if it.kind != "immediate" or parsed.far_segment or it.size not in ("", "near"):
        return None
    if parsed.bracketed_name:
        raise BadInput("end the operand with ']' to go through memory, or leave the brackets out")
    if it.decorations:
        raise BadInput("a branch takes no mask and no broadcast", "{")
    assert it.value
    return it.value, "short" if parsed.short else it.size


def branch_operands(mode: Mode, text: str) -> list[Operand]:
    """For a branch that is not direct: its pointer, or else its segment and its offset."""
    found = [parse(mode, each) for each in lexer.operands(text, 1)]
    if len(found) > 1:
        if any(each.operand.size for each in found):
            raise BadInput("the segment and the offset of a far branch take no size")
        return [operand(each, False) for each in found]
    it, segment = found[0].operand, found[0].far_segment
    if found[0].segments > 1:
        raise BadInput("the pointer of a branch takes one segment at most", ":")
    if segment and it.kind == "immediate" and it.size in ("", "far"):
        if not found[0].bracketed_name:
            return [Operand("immediate", value=segment), it._replace(size="")]
    if it.kind == "immediate" and it.size == "far":
        raise BadInput("a far branch needs a segment, as in 'jmp 8:start'")
    if it.size in ("near", "far") and not (it.base or it.index or it.segment):
        # GNU as takes some of these for direct branches.
        raise BadInput(f"give the size of this pointer in place of '{it.size}'", it.size)
    return [operand(found[0], it.kind == "immediate")]


def refers_to_memory(tree: Node, evaluate: Callable[[str], Value]) -> bool:
    """Whether GNU as takes an operand with neither registers nor a segment for memory.

    It does if the whole is a symbol, if a symbol follows a size or is in brackets, or if any part
    is a symbol plus a constant. So `end - start` and `later * 2` are numbers, and `start + 4` and
    `(later + 1) * 2` are memory. A constant is no symbol once it has been defined, and nothing
    after `offset` counts.
    """
    shape = _shape(tree, evaluate)
    return shape.in_memory or shape.addend is not None


class _Shape(NamedTuple):
    text: str
    number: int | None = None
    addend: int | None = None
    """If it is a symbol plus a constant, the constant."""
    in_memory: bool = False


def _shape(node: Node, evaluate: Callable[[str], Value]) -> _Shape:
    if node.kind == "atom":
        value = evaluate(node.word)
        if isinstance(value, int):
            return _Shape(node.word, value)
        result = Evaluator()(value)
        return _Shape(node.word, addend=0 if isinstance(result, Sum) and result.single() else None)
    if node.kind == "offset":
        return _Shape("")
    parts = [_shape(each, evaluate) for each in node.operands]
    in_memory = any(each.in_memory for each in parts)
    if node.kind not in ("unary", "binary"):
        named = any(each.addend if len(parts) > 1 else each.addend is not None for each in parts)
        return _Shape("", in_memory=in_memory or named)
    # The parts are folded as they are read, unless a keyword or a bracket hides them.
    text = _join(node.word, *(each.text for each in parts)) if all(p.text for p in parts) else ""
    if text and isinstance(value := evaluate(text), int) and _folds(node, parts):
        return _Shape(text, value)
    left, right = parts[0], parts[-1]
    if node.kind == "binary" and node.word in ("+", "-"):
        if node.word == "+" and left.number is not None:
            left, right = right, left
        if left.addend is not None and right.number is not None:
            return _Shape(text, addend=left.addend + right.number * (1 if node.word == "+" else -1))
        if left.addend is not None and right.addend is not None:
            return _Shape(text)
    return _Shape(text, in_memory=in_memory or any(each.addend for each in parts))


def _folds(node: Node, parts: list[_Shape]) -> bool:
    if all(each.number is not None for each in parts):
        return True
    return node.word == "-" and all(each.addend is not None for each in parts)


def _join(operator: str, *operands: str) -> str:
    texts = [each if lexer.is_word(each) else f"({each})" for each in operands]
    gap = " " * operator.isalpha()
    return f"{gap}{operator}{gap}".join(texts if len(texts) > 1 else ["", *texts]).lstrip()


def _quote(name: str, known: frozenset[str]) -> str:
    """A compiler writes a variable called `si` or `byte` as it is."""
    return f'"{name}"' if name.lower() in known or name.lower() in RESERVED else name


class _Walk:
    """Collects all of an operand that is no arithmetic."""

    def __init__(self) -> None:
        self.registers: list[tuple[str, str]] = []
        """Each with its scale, if it has one."""
        self.segments: list[str] = []
        self.size = ""
        self.far_segment: Slot | None = None
        self.has_offset = self.has_name = self.bracketed_name = False
        self.has_brackets_or_segment = self.broadcast = self.short = False

    def reduce(self, node: Node, in_brackets: bool = False, in_offset: bool = False) -> str:
        """The expression that is left, which is empty if there were only registers."""
        kind, word, operands, _ = node
        if kind == "atom":
            if not in_offset and not word.isdigit():
                self.has_name = True
                self.bracketed_name |= in_brackets and not word[0].isdigit()
            return word
        if kind == "register":
            if in_offset or not in_brackets:
                raise _misplaced(word, "is a register, and can be added up only in '[' and ']'")
            self.registers.append((word, ""))
            return ""
        if kind == "[":
            self.has_brackets_or_segment = True
            before = self.reduce(operands[0], in_brackets, in_offset) if operands[1:] else ""
            return _sum(before, self.reduce(operands[-1], True, in_offset))
        if kind in ("unary", "binary"):
            return self._arithmetic(node, in_brackets, in_offset)
        if operands[-1].kind == "register":
            after = {":": "':'", "ptr": "a size", "bcst": "a size"}.get(kind, f"'{kind}'")
            raise _misplaced(operands[-1].word, f"is a register, and cannot follow {after}")
        if kind == ":":
            self._note_segment(operands[0], in_offset)
            self.has_brackets_or_segment |= in_offset
        elif word and not self.size:
            self.size, self.broadcast = word, kind == "bcst"
        self.short |= kind == "short"
        self.has_offset |= kind == "offset"
        return self.reduce(operands[-1], in_brackets, in_offset or kind == "offset")

    def _note_segment(self, node: Node, in_offset: bool) -> None:
        """An offset is the same in any segment, and of two segments the first counts."""
        if node.kind == ":" and node.operands[1].kind == "register":
            for each in node.operands:
                self._note_segment(each, in_offset)
        elif node.kind == "register":
            if node.word not in SEGMENTS and node.word != "flat":
                raise BadInput(f"'{node.word}' is not a segment register", node.word)
            if not in_offset:
                self.segments.append(node.word)
        elif node.kind == "atom" and node.word.lower() == "flat" and in_offset:
            return
        else:
            inner = _Walk()
            text = inner.reduce(node)
            if (
                in_offset
                or inner.has_offset
                or self.far_segment
                or inner.registers
                or inner.segments
                or inner.far_segment
            ):
                raise BadInput("a segment register is needed before ':'", ":")
            self.far_segment = Slot(text)

    def _arithmetic(self, node: Node, in_brackets: bool, in_offset: bool) -> str:
        operator, first = node.word, len(self.registers)
        left = self.reduce(node.operands[0], in_brackets, in_offset)
        middle = len(self.registers)
        if node.kind == "unary":
            self._forbid_registers(first, operator)
            return _join(operator, left)
        right = self.reduce(node.operands[1], in_brackets, in_offset)
        if operator == "+":
            return _sum(left, right)
        if operator == "*" and in_brackets and len(self.registers) == first + 1:
            factor, rest = (right, left) if middle > first else (left, right)
            name, scale = self.registers.pop()
            self.registers.append((name, _join("*", scale, factor) if scale else factor))
            return rest and _join("*", rest, factor)
        self._forbid_registers(middle if operator == "-" else first, operator)
        return _join(operator, left, right) if left else _join(operator, right)

    def _forbid_registers(self, first: int, operator: str) -> None:
        for name, _ in self.registers[first:]:
            raise BadInput(f"'{name}' cannot be a part of an address under '{operator}'", name)


def _misplaced(register: str, why: str) -> BadInput:
    return BadInput(f"'{register}' {why}; write a symbol of that name in quotes", register)


def _sum(left: str, right: str) -> str:
    return _join("+", left, right) if left and right else left or right


def _with_address(it: Operand, found: list[tuple[str, str]]) -> Operand:
    base = index = factor = ""
    for name, scale in found:
        if not (scale or base or registers.is_vector(name) or name in ("eiz", "riz")):
            base = name
        elif index:
            raise BadInput("an address has one base register and one index at most", name)
        elif base and name in ("esp", "rsp", "bx", "bp") and not scale:
            base, index = name, base  # These cannot be an index.
        else:
            index, factor = name, scale
    it = it._replace(base=base, index=index, scale=Slot(factor, symbol=None) if factor else None)
    if factor and it.address_bits == 16:
        raise BadInput("a 16-bit address has no scale", index)
    return it
