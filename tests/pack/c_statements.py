"""Writes random C expressions, statements and function bodies.

Every variable is set before it is read, every index is masked, no divisor is zero, and every loop
has a constant bound. So what the code computes depends on neither its addresses nor its timing.

Packing needs repeats. A writer keeps some of the expressions and runs of statements that it has
written, and writes them again, either as they were or with one number changed.
"""

import re
from typing import NamedTuple

GLOBALS = {
    "u8": ["d8", "e8", "x8", "y8"],
    "u16": ["d16", "x16", "y16"],
    "u32": ["d32", "x32"],
}
_MOST_WORK = 120
_MOST_DEPTH = 4
_SMALL_NUMBER = re.compile(r"\b0x[0-9a-f]{2}\b")


class Function(NamedTuple):
    name: str
    result: str = "u8"
    parameters: tuple = ("u8",)
    work: int = 10
    """About how many statements one call runs."""
    depth: int = 1
    """How deep its calls nest."""


class Writer:
    def __init__(self, rng, has_long_arithmetic):
        self.rng = rng
        self.has_long_arithmetic = has_long_arithmetic
        self.callees = []
        self.called = set()
        self._expressions = {kind: [] for kind in GLOBALS}
        self._runs, self._endings = [], {}
        self.begin("void", ())

    def begin(self, result, variables):
        """Start a function that returns `result`, in which these variables are set."""
        self.work, self.depth = 1, 1
        self._result, self._variables = result, list(variables)
        self._counters, self._repeats, self._labels = ["j", "i"], 1, 0

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *choices):
        return self.rng.choice(choices)

    def kind(self):
        return self.rng.choices(list(GLOBALS), [12, 6, 1.5])[0]

    def number(self, kind="u8"):
        """Numbers in hexadecimal are free to change. Masks and bounds are in decimal."""
        bits = int(kind[1:])
        return f"0x{self.rng.randrange(1, 1 << bits):0{bits // 4}x}"

    def numbers(self, kind, count):
        return "{" + ", ".join(self.number(kind) for _ in range(count)) + "}"

    def nearly(self, text):
        """The same code but for one number, if it has any."""
        found = list(_SMALL_NUMBER.finditer(text))
        if not found:
            return text
        start, end = self.rng.choice(found).span()
        return text[:start] + self.number() + text[end:]

    def _operand(self, kind):
        if self._variables and self.chance(0.4):
            return self.rng.choice(self._variables)
        if self.chance(0.75):
            return self.rng.choice(GLOBALS[kind])
        index = self.rng.choice(GLOBALS["u8"] + self._variables)
        tables = {"u8": ["table8", "own_table", "buffer"], "u16": ["table16"], "u32": ["table32"]}
        return f"{self.rng.choice(tables[kind])}[(u8){index} & {3 if kind == 'u32' else 7}]"

    def expression(self, kind):
        known = self._expressions[kind]
        if known and self.chance(0.35):
            return self.rng.choice(known)
        left = self._operand(kind)
        right = self.number(kind) if self.chance(0.5) else self._operand(kind)
        roll = self.rng.random()
        if roll < 0.3:
            return left
        if roll < 0.4:
            text = f"({left} {self.pick('<<', '>>')} {self.pick(1, 2, 4)})"
        elif roll < 0.5 and (kind == "u8" or self.has_long_arithmetic):
            self.work += self._repeats * {"u8": 0, "u16": 8, "u32": 30}[kind]
            text = f"(({kind}){left} {self.pick(*'*/%')} ({kind})({right} | 1))"
        else:
            operator = self.pick(*"++-^^&|")
            # SDCC 4.2 pushes only two bytes for `x ^ x`, if that is an argument of 32 bits.
            text = f"({left} {'+' if left == right else operator} {right})"
        if not self._variables and len(known) < 4:
            known.append(text)
        return text

    def condition(self):
        """It holds about half of the time, so that both of its paths run."""
        left, right = self.rng.sample(GLOBALS[self.pick("u8", "u8", "u16")], 2)
        bit = f"({self._operand('u8')} & {1 << self.rng.randrange(8)})"
        return self.pick(
            bit,
            f"!{bit}",
            f"{left} {self.pick('<', '>=')} {right}",
            f"(signed char){left} < (signed char){right}",
            f"(u8)({left} & 3) {self.pick('==', '!=')} {self.rng.randrange(4)}",
            f"{bit} {self.pick('&&', '||')} {left} > {right}",
            "flag",
        )

    def _assignment(self):
        """It adds to the old value, so that an earlier error is never overwritten."""
        kind = self.kind()
        place = self.rng.choice(GLOBALS[kind] + [each for each in self._variables if each == "v"])
        if kind == "u8" and self.chance(0.15):
            place = f"buffer[{self.rng.choice(GLOBALS[kind])} & 7]"
        return f"{place} {self.pick('+=', '-=', '^=')} {self.expression(kind)};"

    def _simple(self):
        self.work += self._repeats
        roll = self.rng.random()
        if roll < 0.7:
            return self._assignment()
        if roll < 0.9:
            return f"note({self.expression('u8')});"
        return self.pick("flag = !flag;", "x16++;", "y8--;", "d8 += own(e8);")

    def _run(self):
        """Statements that name only globals, so that any function can repeat them."""
        if len(self._runs) < 2 or self.chance(0.15):
            variables, self._variables = self._variables, []
            self._runs.append([self._simple() for _ in range(self.rng.randint(2, 4))])
            self._variables = variables
            return "\n".join(self._runs[-1])
        run = self.rng.choice(self._runs)
        self.work += 2 * len(run) * self._repeats
        text = "\n".join(self.pick(run, run, run, run[1:], run[:-1]))
        return self.nearly(text) if self.chance(0.2) else text

    def call(self, callee):
        self.called.add(callee.name)
        self.work += callee.work * self._repeats
        self.depth = max(self.depth, callee.depth + 1)
        return f"{callee.name}({', '.join(map(self.expression, callee.parameters))})"

    def _callee(self, result=None):
        """A function that is cheap enough to call from here, or None."""
        fitting = [
            each
            for each in self.callees
            if self.work + each.work * self._repeats <= _MOST_WORK and each.depth < _MOST_DEPTH
            if result in (None, each.result)
        ]
        return self.rng.choice(fitting) if fitting else None

    def call_statement(self, callee=None):
        if not (callee := callee or self._callee()):
            return self._simple()
        if callee.result == "void":
            return f"{self.call(callee)};"
        return f"{self.rng.choice(GLOBALS[callee.result])} += {self.call(callee)};"

    def _hardware(self):
        """These registers read back what was written, since timers 1 and 2 never run."""
        register, pin = self.pick("P1", "TH1", "RCAP2L"), f"P1_{self.rng.randrange(3)}"
        return self.pick(
            f"{register} ^= {self.expression('u8')};\ne8 += {register};",
            f"TL1 = 170;\nTL1 = 85;\n{register} = d8;\nx8 ^= {register};",
            f"{pin} = !{pin};\n{self._assignment()}\ny8 += P1;",
            f'{pin} = 1;\n__asm__("nop");\n{pin} = flag;\nd8 += P1;',
            f"__critical {{\n{self._assignment()}\n}}",
        )

    def _if(self, nesting):
        text = f"if ({self.condition()}) {{\n{self.block(nesting)}\n"
        if self.chance(0.5):
            return text + "}"
        ending = f"{self._run()}\n" if self.chance(0.4) else ""
        return f"{text}{ending}}} else {{\n{self.block(nesting)}\n{ending}}}"

    def _loop(self, nesting):
        if not self._counters:
            return self._simple()
        counter, count = self._counters.pop(), self.rng.randint(2, 4)
        self._repeats *= count
        self._variables.append(counter)
        if self.chance(0.3):
            body = self._loop(nesting)
        else:
            body = self._assignment() if self.chance(0.3) else self.block(nesting)
        if self.chance(0.3):
            body += f"\nif ({self.condition()}) {self.pick('break', 'continue')};\n{self._simple()}"
        self._variables.pop()
        self._repeats //= count
        self._counters.append(counter)
        return self.pick(
            f"for ({counter} = 0; {counter} < {count}; {counter}++) {{\n{body}\n}}",
            f"{counter} = {count};\ndo {{\n{body}\n}} while (--{counter});",
            f"{counter} = {count};\nwhile ({counter}--) {{\n{body}\n}}",
        )

    def _goto(self, nesting):
        self._labels += 1
        label = f"label{self._labels}"
        jump = f"if ({self.condition()}) goto {label};"
        if self.chance(0.3):
            # The fuel only falls until main fills it again, so this loop ends.
            return f"{label}:\n{self._simple()}\nif (fuel) {{\nfuel--;\n{jump}\n}}"
        if self.chance(0.5):
            jump = f"if ({self.condition()}) {{\n{self._simple()}\n{jump}\n}}"
        return f"{jump}\n{self.block(nesting)}\n{label}:;"

    def switch(self, count, is_dense):
        """SDCC indexes a table of jumps for a few dense cases, and one of addresses for many."""
        span = 1 << (count - 1).bit_length() + (not is_dense)
        step = 1 if is_dense else self.pick(5, 7)
        values = range(count) if is_dense else self.rng.sample(range(span), count)
        lines = [f"switch ((u8)((u8)({self._operand('u8')} + sum) % {span} * {step})) {{"]
        # Long cases put the end of a table of jumps out of the reach of SJMP.
        work, long_share = self.work, self.pick(0.1, 0.1, 0.8 if count < 8 else 0.2)
        for label in [*(f"case {each * step}" for each in values), "default"]:
            body = self._run() if self.chance(long_share) else f"note({self.number()});"
            leave = self.pick(*["break;"] * 6, "", self._early_return())
            lines += [f"{label}:", self._simple() if self.chance(0.3) else body, leave]
        self.work = work + (self.work - work) // 3
        return "\n".join([*filter(None, lines), "}"])

    def _early_return(self):
        value = self.pick("v", self.number()) if "v" in self._variables else self.number()
        return "return;" if self._result == "void" else f"return {value};"

    def statement(self, nesting):
        choices = [
            (5, self._simple),
            (7, self._run),
            (4, self.call_statement),
            (1, self._hardware),
        ]
        if nesting:
            choices += [
                (3, lambda: self._if(nesting - 1)),
                (3, lambda: self._loop(nesting - 1)),
                (1.5, lambda: self._goto(nesting - 1)),
                (1.5, lambda: f"if ({self.condition()}) {self._early_return()}"),
                (0.4, lambda: self.switch(self.rng.randint(3, 5), self.chance(0.5))),
            ]
        weights, writers = zip(*choices)
        return self.rng.choices(writers, weights)[0]()

    def block(self, nesting, most=2):
        return "\n".join(self.statement(nesting) for _ in range(self.rng.randint(1, most)))

    def ending(self):
        """The last statements: a call in tail position, or an ending that others have too."""
        result = self._result
        if self.chance(0.35) and (callee := self._callee(result)):
            return f"{'return ' * (result != 'void')}{self.call(callee)};"
        if result not in self._endings or self.chance(0.25):
            last = "note(d8);" if result == "void" else f"return {self.pick(*GLOBALS[result])} + v;"
            self._endings[result] = f"{self._run()}\n{last}"
        return self._endings[result]
