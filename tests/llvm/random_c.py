"""Seeded random programs of C with 64-bit arithmetic, variable arguments and constant tables.

They have no undefined behaviour, and mean the same whether an int has 16 bits or 32: every
operation is done in a type of 32 bits or more.
"""

import random

TYPES = ("u64", "i64", "u64", "i64", "u32", "i32", "u16", "i16", "u8", "i8")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

PRELUDE = """#include <stdarg.h>
#include "io.h"
typedef unsigned long long u64;
typedef long long i64;
typedef struct { u8 tag; u64 wide; i16 tail; } Record;
static OPAQUE void show(u64 n) { hex(n >> 32), hex(n); }
static Record record = {1, 0x8877665544332211, -3};
static OPAQUE u64 take(const char *kinds, va_list list) {
    u64 sum = 0;
    for (; *kinds; kinds++) {
        sum = sum << 7 | sum >> 57;
        switch (*kinds) {
        case 'b': sum += (u8)va_arg(list, int); break;
        case 'h': sum += (i16)va_arg(list, int); break;
        case 'l': sum += va_arg(list, i32); break;
        case 'q': sum += va_arg(list, u64); break;
        case 's': sum += *va_arg(list, const char *); break;
        case 'r': {
            record.tag++; /* The argument is a copy, which this leaves alone. */
            Record each = va_arg(list, Record);
            sum += each.wide ^ each.tag ^ each.tail;
        }
        }
    }
    return sum;
}
"""


def program(seed, functions=3, statements=5):
    writer = _Program(random.Random(seed))
    parts = [PRELUDE, writer.data(), writer.variadic(), writer.variadic()]
    parts += [writer.function(statements) for _ in range(functions)]
    return "\n".join([*parts, writer.main(), ""])


class _Program:
    def __init__(self, rng):
        self.rng, self.variables, self.fields = rng, [], []
        self.functions, self.variadics, self.tables = [], [], []

    def number(self):
        rng = self.rng
        power = 1 << rng.randrange(64)
        edges = (0, 1, -1, 2**63, 2**63 - 1, power, power - 1, -power, rng.randrange(300))
        wide = (rng.getrandbits(64), rng.getrandbits(64), rng.getrandbits(rng.randint(1, 64)))
        return f"{rng.choice(edges + wide * 2) % 2**64:#x}ull"

    def numbers(self, count):
        return ", ".join(self.number() for _ in range(count))

    # Definitions

    def data(self):
        rng, lines, members = self.rng, [], []
        for index in range(rng.randint(2, 4)):
            width = rng.choice((rng.randint(1, 64), rng.randint(15, 26)))
            members.append(f"{rng.choice(('u64', 'i64'))} m{index} : {width};")
            self.fields.append(f"bits.m{index}")
        kind = rng.choice(("", "volatile "))
        lines.append(f"{kind}struct {{ {' '.join(members)} }} bits = {{{self.numbers(2)}}};")
        lines.append(f"volatile u64 input[4] = {{{self.numbers(4)}}};")
        type = rng.choice(TYPES)
        for name in "first", "second":
            lines.append(f"static const {type} {name}[4] = {{{self.numbers(4)}}};")
        lines.append(f"static {type} changing[4] = {{{self.numbers(4)}}};")
        # A constant can stay in code memory only if no pointer to it may also point to RAM.
        others = ("first", "second", "second + 1", *["changing"] * (rng.random() < 0.4))
        lines.append(f"static const {type} *const rows[2] = {{first, {rng.choice(others)}}};")
        lines.append(f"static OPAQUE u64 peek(const {type} *p, u8 i) {{ return p[i & 1]; }}")
        self.tables = others
        return "\n".join(lines)

    def variadic(self):
        """Its named arguments end anywhere in the registers, or past them."""
        rng, name = self.rng, f"v{len(self.variadics)}"
        types = rng.choices(TYPES, k=rng.randrange(6))
        self.variadics.append((name, len(types)))
        named = "".join(f"{type} a{index}, " for index, type in enumerate(types))
        again = f"if (*kinds == 'q') sum ^= {name}({'sum, ' * len(types)}\"hq\", 7, sum);"
        return f"""{rng.choice(("", "static "))}u64 {name}({named}const char *kinds, ...) {{
            u64 sum = 0{"".join(f" ^ (u64)a{index} << {index}" for index in range(len(types)))};
            va_list list, copy;
            va_start(list, kinds);
            if (*kinds == 'l') sum += va_arg(list, i32), kinds++;
            va_copy(copy, list);
            {rng.choice(("", again))}
            sum += take(kinds, list);
            {rng.choice(("", "sum = sum * 3 + take(kinds, copy);"))}
            va_end(copy), va_end(list);
            return sum;
        }}"""

    def function(self, statements):
        rng, name = self.rng, f"f{len(self.functions)}"
        types = rng.choices(TYPES, k=rng.choice((1, 2, 3, 5)))
        self.variables = [f"a{index}" for index in range(len(types))]
        parameters = ", ".join(map(" ".join, zip(types, self.variables)))
        lines = []
        for index in range(2):
            lines.append(f"{rng.choice(TYPES[:5])} x{index} = {self.expression(1)};")
            self.variables.append(f"x{index}")
        lines += [self.statement(0) for _ in range(statements)]
        lines += [f"show({each});" for each in self.variables[-3:]]
        lines.append(f"return {self.expression(2)};")
        self.functions.append((name, len(types)))
        head = f"{rng.choice(('', 'static ', 'OPAQUE '))}{rng.choice(TYPES[:5])} {name}"
        return "\n    ".join([f"{head}({parameters}) {{", *lines]) + "\n}"

    def main(self):
        self.variables = [f"input[{index}]" for index in range(4)]
        calls = [self.call(function) for function in self.functions * 2]
        calls += [self.variadic_call() for _ in range(2)]
        shown = "".join(f"    show({each});\n" for each in (*calls, *self.fields))
        return f"int main(void) {{\n{shown}    return finish();\n}}"

    # Statements. A call is never an operand, because C leaves the order of operands open.

    def statement(self, depth):
        rng, kind = self.rng, self.rng.randrange(11 if depth < 2 else 8)
        place = rng.choice(self.variables * 2 + self.fields + ["record.wide", "changing[1]"])
        if kind == 4 and self.functions and not depth:
            return f"{place} = {self.call(rng.choice(self.functions))};"
        if kind in (5, 6):
            return f"{place} = {self.variadic_call()};"
        if kind == 7:
            operands = ", ".join(f"({rng.choice(TYPES[:2])}){self.expression(1)}" for _ in "ab")
            check = f"__builtin_{rng.choice(('add', 'sub', 'mul'))}_overflow({operands}, &r)"
            return f"{{ {rng.choice(TYPES[:2])} r; put('0' + {check}); {place} = r; }}"
        if kind == 8:
            yes, no = self.statement(depth + 1), self.statement(depth + 1)
            return f"if ({self.condition(1)}) {{ {yes} }} else {{ {no} }}"
        if kind == 9:
            counter, bound = f"i{depth}", f"{self.expression(0)} % 4"
            step = rng.choice((counter, f"{counter} * {counter}"))
            body = rng.choice(("", self.statement(depth + 1)))
            loop = f"for (u64 {counter} = 0, n = {bound}; {counter} < n; {counter}++)"
            return f"{loop} {{ {body} {place} = (u64){place} + {step}; }}"
        if kind == 10:
            base, shift = int(self.number()[:-3], 16), rng.randrange(62)
            cases = "".join(
                f"case {base ^ step << shift:#x}ull: {self.statement(2)} break; "
                for step in rng.sample(range(4), 3)
            )
            return f"switch (({self.expression(1)} & 3) << {shift} ^ {base:#x}ull) {{ {cases}}}"
        return f"{place} = {self.expression(2)};"

    def call(self, function):
        name, count = function
        return f"{name}({', '.join(self.expression(1) for _ in range(count))})"

    def variadic_call(self):
        rng = self.rng
        name, count = rng.choice(self.variadics)
        kinds = rng.choices("bhlqqsr", k=rng.randrange(7))
        casts = {"b": "u8", "h": "i16", "l": "i32", "q": "u64"}
        fixed = {"s": '"text"', "r": "record"}
        extra = [fixed.get(kind) or f"({casts[kind]}){self.expression(0)}" for kind in kinds]
        arguments = [*(self.expression(0) for _ in range(count)), f'"{"".join(kinds)}"', *extra]
        callee = f"(input[0] & 1 ? {name} : 0 * input[1] ? 0 : {name})"
        return f"{callee if rng.random() < 0.1 else name}({', '.join(arguments)})"

    # Expressions, all of the type u64

    def expression(self, depth):
        rng, kind = self.rng, self.rng.random()
        if depth:
            return f"(u64)({rng.choice(self.operations(depth - 1))()})"
        if kind < 0.15:
            return self.number()
        if kind < 0.25:
            table = rng.choice((*self.tables, f"rows[{self.expression(0)} & 1]"))
            index = self.expression(0)
            return rng.choice((f"peek({table}, {index})", f"(u64)({table})[{index} & 1]"))
        return f"(u64){rng.choice(self.variables * 3 + self.fields + ['input[2]'])}"

    def condition(self, depth):
        type = self.rng.choice(TYPES[:6])
        left, right = (f"({type}){self.expression(each)}" for each in (depth, 0))
        return f"{left} {self.rng.choice(COMPARISONS)} {right}"

    def operations(self, depth):
        rng = self.rng

        def any():
            return self.expression(rng.randint(0, depth))

        def count():
            return rng.choice((rng.randrange(64), f"({self.expression(0)} & 63)"))

        def divisor():
            """It is neither 0 nor -1."""
            odd = f"(({any()} >> {count()} | 2) ^ {rng.choice((0, '~2ull'))}) & ~1ull"
            return rng.choice((f"({odd})", f"({odd})", 10, 256, 2**40, 1000000007))

        def rotation():
            value, by = any(), count()
            return f"{value} << {by} | {value} >> (-{by} & 63)"

        def extreme():
            left, right = (f"({type}){any()}" for type in [rng.choice(TYPES[:2])] * 2)
            return f"{left} {rng.choice('<>')} {right} ? {left} : {right}"

        def signed(operator, right):
            type = rng.choice(TYPES[:2])
            return f"({type}){any()} {operator} ({type}){right}"

        builtins = ("popcountll", "clzll", "ctzll", "bswap64")
        return [
            *[lambda: f"{any()} {rng.choice('+-*&|^')} {any()}"] * 5,
            *[lambda: signed(rng.choice("/%"), divisor())] * 2,
            lambda: f"{any()} * {any()}",
            lambda: f"{any()} << {count()}",
            lambda: signed(">>", count()),
            lambda: f"({rng.choice(TYPES)}){any()}",
            lambda: f"{rng.choice('-~!')}{any()}",
            lambda: self.condition(depth),
            lambda: f"{self.condition(0)} ? {any()} : {any()}",
            lambda: f"__builtin_{rng.choice(builtins)}({any()} | 1ull << {rng.randrange(64)})",
            rotation,
            extreme,
        ]
