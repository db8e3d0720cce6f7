"""Seeded random modules of IR that have no undefined behaviour, and print what they compute.

They are in the dialect that LLVM 14 and later both read, and they call `@put(i8)` and `@finish()`.
"""

import random

USUAL_WIDTHS = (1, 8, 8, 16, 16, 32, 32)
ODD_WIDTHS = (1, 3, 7, 8, 9, 16, 17, 24, 31, 32, 33, 48)
WIDE_WIDTHS = (1, 8, 16, 32, 40, 56, 57, 63, 64, 64, 64, 64)
PREDICATES = ("eq", "ne", "ult", "ule", "ugt", "uge", "slt", "sle", "sgt", "sge")
RECORD = "{ i8, i32, [4 x i16], <{ i8, i16 }> }"
FIELDS = (("i32 0", 8), ("i32 1", 32), ("i32 2, i16 INDEX", 16), ("i32 3, i32 1", 16))


def module(seed, widths=USUAL_WIDTHS, functions=4, statements=14):
    rng, declared, made, text = random.Random(seed), set(), [], []
    for number in range(functions):
        signature = [rng.choice(widths) for _ in range(rng.choice((1, 2, 3, 5, 12)))]
        made.append((f"f{number}", rng.choice(widths), signature))
        text.append(_Function(rng, widths, declared, made).define(statements))
    text.append(_Function(rng, widths, declared, made).main())
    record = f"{RECORD} {{ i8 1, i32 -70000, [4 x i16] [i16 1, i16 -2, i16 300, i16 4], "
    text.append(f"@record = global {record}<{{ i8, i16 }}> <{{ i8 5, i16 -6 }}> }}")
    return "\n".join([*text, *sorted(declared), ""])


class _Function:
    def __init__(self, rng, widths, declared, functions):
        self.rng, self.widths, self.declared, self.functions = rng, widths, declared, functions
        self.lines, self.values, self.count, self.block = [], [], 0, "entry"
        self.calls_left = 2

    def define(self, statements):
        name, result, signature = self.functions[-1]
        self.values = [(f"%a{index}", bits) for index, bits in enumerate(signature)]
        parameters = "".join(f", i{bits} {value}" for value, bits in self.values)
        self.local = self.let(f"alloca {RECORD}")
        whole = self.let(f"load {RECORD}, {RECORD}* @record")
        self.emit(f"store {RECORD} {whole}, {RECORD}* {self.local}")
        self.variables = [(self.let(f"alloca i{bits}"), bits) for bits in self.some_widths(3)]
        for pointer, bits in self.variables:
            self.emit(f"store i{bits} {self.operand(bits)}, i{bits}* {pointer}")
        self.body(statements, depth=0)
        # What is printed has been live since it was made: in half the functions, all of it.
        for value, bits in self.rng.sample(self.values, len(self.values))[
            : self.rng.choice((5, 99))
        ]:
            self.show(value, bits)
        self.emit(f"ret i{result} {self.operand(result)}")
        return self.text(f"define i{result} @{name}(i8 %depth{parameters})")

    def main(self):
        for function in self.functions * 2:
            self.show(*self.call_to(function, "2"))
        self.emit("call void @finish()")
        self.emit("ret i32 0")
        return self.text("define i32 @main()")

    # Text

    def text(self, head):
        return "\n".join([f"{head} {{", "entry:", *self.lines, "}"])

    def name(self):
        self.count += 1
        return f"v{self.count}"

    def emit(self, line):
        self.lines.append(f"  {line}")

    def let(self, expression):
        self.emit(f"%{(name := self.name())} = {expression}")
        return f"%{name}"

    def start(self, label):
        self.block = label
        self.lines.append(f"{label}:")

    def show(self, value, bits):
        for shift in range(0, bits, 8):
            shifted = self.let(f"lshr i{bits} {value}, {shift}")
            self.emit(f"call void @put(i8 {self.cast(shifted, bits, 8, 'zext')})")

    # Values

    def some_widths(self, most):
        return self.rng.choices(self.widths, k=self.rng.randint(1, most))

    def constant(self, bits):
        rng = self.rng
        power = 1 << rng.randrange(bits)
        edges = (0, 1, -1, 2**bits // 2, 2**bits // 2 - 1, power, power - 1, -power)
        number = rng.choice(
            (*edges, rng.getrandbits(bits), rng.getrandbits(bits), rng.randrange(12))
        )
        return str(number % 2**bits)

    def cast(self, value, bits, to, widen):
        opcode = "trunc" if to < bits else widen
        return value if bits == to else self.let(f"{opcode} i{bits} {value} to i{to}")

    def operand(self, bits, constants=0.25):
        if not self.values or self.rng.random() < constants:
            return self.constant(bits)
        value, own = self.rng.choice(self.values[-self.rng.choice((3, 999)) :])
        return self.cast(value, own, bits, self.rng.choice(("zext", "sext")))

    def condition(self):
        bits, kind = self.rng.choice(self.widths), self.rng.random()
        if kind < 0.2:
            opcode = self.rng.choice(("and", "or", "xor"))
            return self.let(f"{opcode} i1 {self.condition()}, {self.condition()}")
        if kind < 0.3:
            other = self.rng.choice(
                (f"{self.condition()}, i1 false", f"true, i1 {self.operand(1)}")
            )
            return self.let(f"select i1 {self.condition()}, i1 {other}")
        if kind < 0.35:
            return self.let(f"xor i1 {self.condition()}, true")
        operands = f"{self.operand(bits, 0.1)}, {self.operand(bits, 0.5)}"
        return self.let(f"icmp {self.rng.choice(PREDICATES)} i{bits} {operands}")

    # Statements. Each returns the values that it makes.

    def body(self, statements, depth):
        simple = [self.binary] * 5 + [self.shift, self.intrinsic, self.memory] * 2
        simple += [self.divide, self.select, self.compare, self.variable, self.call]
        for _ in range(statements):
            if depth < 2 and self.rng.random() < 0.2:
                self.values += self.rng.choice((self.choice, self.switch, self.loop))(depth + 1)
            else:
                self.values += self.rng.choice(simple)(self.rng.choice(self.widths))

    def binary(self, bits):
        opcode = self.rng.choice(("add", "sub", "mul", "and", "or", "xor"))
        return [(self.let(f"{opcode} i{bits} {self.operand(bits)}, {self.operand(bits)}"), bits)]

    def shift(self, bits):
        count = self.rng.randrange(bits)
        if bits > 1 and self.rng.random() < 0.3:
            count = self.let(f"urem i{bits} {self.operand(bits)}, {bits}")
        opcode = self.rng.choice(("shl", "lshr", "ashr"))
        return [(self.let(f"{opcode} i{bits} {self.operand(bits, 0.1)}, {count}"), bits)]

    def divide(self, bits):
        if bits < 3:
            return []
        divisor = self.operand(bits, 0.4)
        if divisor[0] == "%" or int(divisor) in (0, 2**bits - 1):
            bad = self.let(f"icmp ult i{bits} {self.let(f'add i{bits} {divisor}, 1')}, 2")
            divisor = self.let(f"select i1 {bad}, i{bits} 3, i{bits} {divisor}")
        opcode = self.rng.choice(("udiv", "sdiv", "urem", "srem"))
        return [(self.let(f"{opcode} i{bits} {self.operand(bits, 0.1)}, {divisor}"), bits)]

    def select(self, bits):
        arms = f"i{bits} {self.operand(bits)}, i{bits} {self.operand(bits)}"
        chosen = self.let(f"select i1 {self.condition()}, {arms}")
        return [(self.let(f"freeze i{bits} {chosen}"), bits)]

    def compare(self, _):
        return [(self.condition(), 1)]

    def intrinsic(self, bits):
        checked = [f"{sign}{op}.with.overflow" for sign in "su" for op in ("add", "sub", "mul")]
        shapes = {
            "x": ["ctpop", "bitreverse", *["bswap"] * (bits % 16 == 0)],
            "x0": ["abs", "ctlz", "cttz"],
            "xx": ["smin", "smax", "umin", "umax", "sadd.sat", "uadd.sat", "ssub.sat", "usub.sat"],
            "xxx": ["fshl", "fshr"] * 2,
        }
        shapes["xx"] += checked
        shape, name = self.rng.choice([(key, name) for key in shapes for name in shapes[key]])
        if bits == 1:
            return []
        types = [f"i{bits}" if letter == "x" else "i1" for letter in shape]
        values = ["false" if type == "i1" else self.operand(bits) for type in types]
        if shape == "xxx" and bits & bits - 1:
            # LLVM 14, the judge, gets this wrong at such widths.
            values[2] = self.let(f"urem i{bits} {values[2]}, {bits}")
        result = f"{{ i{bits}, i1 }}" if name in checked else f"i{bits}"
        self.declared.add(f"declare {result} @llvm.{name}.i{bits}({', '.join(types)})")
        arguments = ", ".join(map(" ".join, zip(types, values)))
        value = self.let(f"call {result} @llvm.{name}.i{bits}({arguments})")
        if name not in checked:
            return [(value, bits)]
        return [
            (self.let(f"extractvalue {result} {value}, {i}"), w) for i, w in enumerate((bits, 1))
        ]

    def memory(self, _):
        path, bits = self.rng.choice(FIELDS)
        path = path.replace("INDEX", self.let(f"and i16 {self.operand(16)}, 3"))
        base = self.rng.choice(("@record", self.local))
        if self.rng.random() < 0.3:
            base = self.let(
                f"select i1 {self.condition()}, {RECORD}* @record, {RECORD}* {self.local}"
            )
        return self.access(
            self.let(f"getelementptr {RECORD}, {RECORD}* {base}, i16 0, {path}"), bits
        )

    def variable(self, _):
        return self.access(*self.rng.choice(self.variables))

    def access(self, pointer, bits):
        old = self.let(f"load i{bits}, i{bits}* {pointer}, align 1")
        if self.rng.random() < 0.6:
            self.emit(f"store i{bits} {self.operand(bits)}, i{bits}* {pointer}, align 1")
        return [(old, bits)]

    def call(self, _):
        """To an earlier function or to this one, for as long as the depth lasts."""
        if not self.calls_left:
            return []
        self.calls_left -= 1
        before, yes, after = self.block, self.name(), self.name()
        self.emit(f"br i1 {self.let('icmp ne i8 %depth, 0')}, label %{yes}, label %{after}")
        self.start(yes)
        value, bits = self.call_to(self.rng.choice(self.functions), self.let("sub i8 %depth, 1"))
        self.emit(f"br label %{after}")
        self.start(after)
        return [(self.let(f"phi i{bits} [0, %{before}], [{value}, %{yes}]"), bits)]

    def call_to(self, function, depth):
        name, result, signature = function
        callee, arguments = f"@{name}", "".join(f", i{w} {self.operand(w)}" for w in signature)
        if self.rng.random() < 0.2:
            type = f"i{result} (i8{''.join(f', i{bits}' for bits in signature)})*"
            callee = self.let(f"freeze {type} {callee}")
        return self.let(f"call i{result} {callee}(i8 {depth}{arguments})"), result

    def choice(self, depth):
        arms = [self.name(), self.name()]
        self.emit(f"br i1 {self.condition()}, label %{arms[0]}, label %{arms[1]}")
        return self.arms(arms, depth)

    def switch(self, depth):
        bits, arms = self.rng.choice(self.widths), [self.name() for _ in range(4)]
        value, first = self.operand(bits, 0), int(self.constant(bits))
        cases = {int(self.constant(bits)) for _ in range(self.rng.randrange(6))}
        if bits >= 8 and self.rng.random() < 0.6:
            value = self.let(f"add i{bits} {self.let(f'and i{bits} {value}, 15')}, {first}")
            cases |= {(first + step) % 2**bits for step in self.rng.sample(range(1, 15), 11)}
        table = " ".join(f"i{bits} {n}, label %{self.rng.choice(arms)}" for n in sorted(cases))
        self.emit(f"switch i{bits} {value}, label %{arms[0]} [{table}]")
        return self.arms(arms, depth)

    def arms(self, labels, depth):
        outer, widths, after, ends = self.values, self.some_widths(3), self.name(), []
        for label in labels:
            self.start(label)
            self.values = list(outer)
            self.body(self.rng.randrange(3), depth)
            values = [self.operand(bits) for bits in widths]
            ends.append([f"[{value}, %{self.block}]" for value in values])
            self.emit(f"br label %{after}")
        self.start(after)
        self.values = outer
        return [(self.let(f"phi i{w} {', '.join(pairs)}"), w) for w, *pairs in zip(widths, *ends)]

    def loop(self, depth):
        """Its phis may take each other's values, and are still read after it."""
        widths, head, after = self.some_widths(4) * 2, self.name(), self.name()
        firsts, before = [self.operand(bits) for bits in widths], self.block
        phis, counter = [(f"%{self.name()}", bits) for bits in widths], f"%{self.name()}"
        self.emit(f"br label %{head}")
        self.start(head)
        top = len(self.lines)
        self.values += phis
        self.body(self.rng.randrange(5), depth)
        lasts = [
            self.rng.choice([self.operand(bits), *(phi for phi, own in phis if own == bits)])
            for bits in widths
        ]
        less = self.let(f"add i8 {counter}, -1")
        self.emit(f"br i1 {self.let(f'icmp ne i8 {less}, 0')}, label %{head}, label %{after}")
        rows = zip([*phis, (counter, 8)], [*firsts, self.rng.randint(1, 3)], [*lasts, less])
        self.lines[top:top] = [
            f"  {phi} = phi i{bits} [{first}, %{before}], [{last}, %{self.block}]"
            for (phi, bits), first, last in rows
        ]
        self.start(after)
        return []
