"""Writes random C programs for SDCC, rich in what packing changes and in what can trip it.

A program is a list of functions, each of which calls only earlier ones. For several rounds, main
calls those that nothing else calls, and prints a checksum of all globals after each.
"""

import random
from typing import NamedTuple

from sdcc.firmware import SIMULATOR

from pack.c_statements import GLOBALS, Function, Writer

MODELS = {"small": [], "large": ["--model-large"], "stack-auto": ["--stack-auto"]}

# The size of the code is estimated from the length of its source.
_BYTES_PER_CHARACTER = {"small": 0.6, "large": 0.7, "stack-auto": 0.65}
_FIXED_BYTES = 700

_HEADER = f"""\
#pragma disable_warning 85
#include <8052.h>
#include <setjmp.h>
#include <stdarg.h>
typedef unsigned char u8;
typedef unsigned int u16;
typedef unsigned long u32;
{SIMULATOR}
extern __data u8 sum, fuel, d8, e8;
extern __data u16 d16;
extern __data u32 d32;
extern __xdata u8 x8, y8, buffer[8];
extern __xdata u16 x16, y16;
extern __xdata u32 x32;
extern __bit flag;
extern const u8 table8[8];
extern const u16 table16[8];
extern const u32 table32[4];
void note(u8 x);
"""

_RUNTIME = """\
void note(u8 x) { sum = (u8)(sum << 1 | sum >> 7) + x; put(sum); }
static void report(void) {
u8 i;
for (i = 0; i != 4; i++) {
note(((__data u8 *)&d32)[i] ^ buffer[i]);
note(((__xdata u8 *)&x32)[i] ^ buffer[(u8)(i + 4)]);
}
note(d8); note(e8); note(x8); note(y8); note(flag);
note(d16 ^ x16 ^ y16); note((d16 + x16 + y16) >> 8);
d8 += sum;
fuel = 3;
}
"""


class Program(NamedTuple):
    model: str
    sources: dict
    """The text of each module by its file name. main is in fw.c."""
    has_interrupt: bool


def model_of(seed):
    return list(MODELS)[seed % len(MODELS)]


def generate(seed):
    return _Generator(seed).program()


def _indented(text):
    lines, depth = [], 0
    for line in filter(None, text.splitlines()):
        lines.append("    " * (depth - line.startswith("}")) + line)
        depth += line.count("{") - line.count("}")
    return "\n".join(lines) + "\n"


class _Generator:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.model = model_of(seed)
        self.size = min(max(rng.lognormvariate(7.95, 0.45), 1000), 7500)
        self.writer = Writer(rng, has_long_arithmetic=self.size > 2200 and rng.random() < 0.5)
        self.used = _FIXED_BYTES + 400 * self.writer.has_long_arithmetic
        self.lines, self.prototypes, self.statics = [], [], set()
        self.names = 0

    def program(self):
        writer, sources = self.writer, {}
        has_interrupt = self.size > 1500 and writer.chance(0.3)
        has_two_modules = self.size > 1800 and writer.chance(0.35)
        features = [self.pointers, self.dense_switch, self.long_switch, self.sparse_switch]
        features += [self.recursion, self.varargs, self.generic_pointers, self.structs]
        features += [self.long_jump, self.delay, self.unused, self.unused]
        features += [self.long_arithmetic] * self.writer.has_long_arithmetic
        features += [self.floats] * (self.size > 3500)
        self.rng.shuffle(features)
        self.used += 250 * has_interrupt
        if has_two_modules:
            self.fill_module(features, (self.used + self.size) / 2)
            self.define_driver()
            sources["other.c"] = _indented("\n".join(self.lines))
        self.fill_module(features, self.size)
        self.define_globals()
        if has_interrupt:
            self.interrupt()
        self.define_main(has_interrupt)
        sources["fw.c"] = _indented("\n".join(self.lines))
        return Program(self.model, sources, has_interrupt)

    def fill_module(self, features, size):
        """Each module has its own `own` and `own_table`: equal names for different things."""
        writer = self.writer
        self.lines = [_HEADER, *self.prototypes]
        self.lines.append(f"static const u8 own_table[8] = {writer.numbers('u8', 8)};")
        self.add(f"static u8 own(u8 x) {{ return x ^ {writer.number()}; }}")
        self.functions()
        # Ends: each round adds code.
        while self.used < size:
            (features.pop() if features and writer.chance(0.6) else self.functions)()

    def add(self, text):
        self.lines.append(text)
        self.used += len(text) * _BYTES_PER_CHARACTER[self.model]

    def name(self, stem):
        self.names += 1
        return f"{stem}{self.names}"

    def define(self, function, body, attribute="", is_static=False, is_used=True):
        parameters = ", ".join(map(" ".join, zip(function.parameters, "xyz"))) or "void"
        head = f"{function.result} {function.name}({parameters}){attribute}"
        self.lines.append(f"{'static ' * is_static}{head} {{")
        self.add(f"{body}\n}}")
        if is_static:
            self.statics.add(function.name)
        else:
            self.prototypes.append(f"{head};")
        if is_used:
            self.writer.callees.append(function)

    def feature(self, stem, body, work=10):
        """Define the function through which the rest of the program uses a feature."""
        self.define(Function(self.name(stem), work=work, depth=2), body)

    def random_function(self, result, parameters, write, *arguments):
        """Return a function and its body, the middle of which comes from `write`."""
        writer, names = self.writer, "xyz"[: len(parameters)]
        writer.begin(result, [*names, "v"])
        body = f"u8 i, j, v = {' + '.join(names) or 'sum'};\n{write(*arguments)}\n{writer.ending()}"
        return Function(self.name("f"), result, parameters, writer.work, writer.depth), body

    def functions(self):
        """A function, and at times others that are equal to it or nearly so."""
        writer = self.writer
        attribute = writer.pick(*[""] * 8, " __reentrant", " __reentrant", " __critical")
        count = writer.pick(2, 3) if "reentrant" in attribute else writer.pick(0, 1, 1, 2)
        parameters = tuple(writer.kind() for _ in range(count))
        result = "void" if writer.chance(0.3) else writer.kind()
        function, body = self.random_function(result, parameters, writer.block, 2, 3)
        # SDCC refuses a critical section, or a call to a critical function, inside another.
        if "critical" in attribute and ("__critical" in body or function.depth > 1):
            attribute = ""
        self.define(function, body, attribute, writer.chance(0.3))
        for _ in range(writer.pick(0, 0, 0, 1, 1, 2) if len(body) < 400 else 0):
            twin = function._replace(name=self.name("twin"))
            self.define(twin, writer.pick(body, writer.nearly(body)), attribute, writer.chance(0.3))

    def unused(self):
        """Functions that nothing reaches, and constants that at most they use."""
        writer = self.writer
        table, text, handlers = self.name("unused"), self.name("unused"), self.name("unused")
        values = writer.numbers("u8", self.rng.randint(8, 24))
        self.add(f"{writer.pick('', 'static ')}const u8 {table}[] = {values};")
        self.add(f'const char {text}[] = "no one reads {text}";')
        callees, called = writer.callees[:], set(writer.called)
        for is_static in (True, False):
            first = writer.pick(f"note({table}[x & 7]);", 'note("never printed"[x & 7]);', "")
            function, body = self.random_function("u8", ("u8",), str, first)
            self.define(function, body, is_static=is_static)
        if writer.chance(0.4):
            self.add(f"u8 (*const {handlers}[])(u8) = {{{function.name}, own}};")
        writer.callees, writer.called = callees, called

    def pointers(self):
        """Equal functions whose addresses are taken, and two that only pass their call on."""
        writer = self.writer
        writer.begin("u8", "x")
        body = f"{writer.statement(0)}\nreturn x + {writer.number()};"
        work, names = writer.work + 2, [self.name("handler") for _ in range(5)]
        bodies = [body, body, writer.nearly(body), *[f"return {names[0]}(x);"] * 2]
        for name, text in zip(names, bodies):
            self.define(Function(name), text, is_static=writer.chance(0.5), is_used=False)
        self.add(f"static u8 (*const handlers[])(u8) = {{{', '.join(names)}}};")
        self.add(f"static u8 (*volatile __xdata chosen)(u8) = {names[1]};")
        self.feature(
            "dispatch",
            f"""u8 i;
for (i = 0; i != 5; i++) note(handlers[i] == chosen);
note(chosen == {names[0]});
note(chosen(x));
chosen = handlers[(u8)(x + sum) % (u8)5];
return chosen(d8);""",
            work=2 * work + 10,
        )

    def switch(self, count, is_dense):
        result = self.writer.pick("void", "u8")
        self.define(*self.random_function(result, ("u8",), self.writer.switch, count, is_dense))

    def dense_switch(self):
        self.switch(self.rng.randint(4, 7), is_dense=True)

    def long_switch(self):
        self.switch(self.rng.randint(9, 16), is_dense=True)

    def sparse_switch(self):
        self.switch(self.rng.randint(3, 8), is_dense=False)

    def recursion(self):
        writer = self.writer
        writer.begin("u16", "xy")
        other = writer.pick("descend", "bounce")
        self.add(f"""static u16 bounce(u8 x, u16 y) __reentrant;
static u16 descend(u8 x, u16 y) __reentrant {{
if (!x) return y;
{writer.statement(0)}
return {other}(x - 1, y + {writer.number()}){writer.pick("", " + x", " ^ y")};
}}
static u16 bounce(u8 x, u16 y) __reentrant {{
note(y);
return descend(x, y ^ d16);
}}""")
        self.feature("recurse", "return descend(x & 3, x16);", work=4 * writer.work + 10)

    def varargs(self):
        self.add("""static u16 total(u8 count, ...) {
va_list rest;
u16 value = 0;
va_start(rest, count);
while (count--) value += value + va_arg(rest, u16);
va_end(rest);
return value;
}""")
        calls = [f"y16 += total({n}, {', '.join(GLOBALS['u16'][:n])});" for n in (1, 2, 2, 3)]
        self.feature("spread", "\n".join([*self.rng.sample(calls, 3), "return x ^ y16;"]), 25)

    def generic_pointers(self):
        self.add("""static u8 peek(const u8 *p, u8 n) { return p[n & 3] + *p; }
static void poke(u8 *p, u8 n) { *p += n; }
static void say(const char *p) { while (*p) note(*p++); }
static const char *const words[] = {"pack", "unpack", "pack", "ack"};""")
        uses = ["note(peek(table8, x));", "note(peek(buffer + 2, x));", "poke(&e8, x);"]
        uses += ["note(peek(&own_table[4], x));", "poke(&x8, x);", 'say("text");']
        chosen = "\n".join(self.rng.sample(uses, 4))
        self.feature("point", f"{chosen}\nsay(words[x & 3]);\nreturn sum;", work=25)

    def structs(self):
        writer = self.writer
        rows = ", ".join(f"{{{writer.number()}, {writer.number('u16')}, {n}, 1}}" for n in (2, 5))
        space = writer.pick("__xdata ", "")
        self.add(f"""struct record {{ u8 tag; u16 value; u8 low : 3; u8 high : 4; }};
static const struct record defaults[] = {{{rows}}};
static __xdata struct record records[2];
static void update({space}struct record *p) {{
p->value += p->tag + d8;
p->low++;
note(p->value ^ p->low);
}}""")
        self.used += 150
        body = "if (x & 2) records[x & 1] = defaults[e8 & 1];\nupdate(records + (x & 1));"
        self.feature("record", f"{body}\nreturn records[0].value + records[1].high;", work=15)

    def long_jump(self):
        """Two functions start alike up to their setjmp, and each must be returned to."""
        writer = self.writer
        self.add(f"""static __xdata jmp_buf escape;
static void fail(u8 x) {{
note(x);
if (x & 1) longjmp(escape, {writer.number()});
}}
static void attempt(u8 x) {{
fail(x + sum);
fail(d8);
}}""")
        self.used += 150
        for _ in range(2):
            caught = f"if (setjmp(escape)) {{\nnote({writer.number()});\nreturn e8;\n}}"
            self.feature("guard", f"y8 += x;\n{caught}\nattempt(y8);\nreturn d8;")

    def delay(self):
        self.feature(
            "delay",
            f"""volatile u8 n = x & 7;
while (n--);
for (n = 0; n != 3; n++) {{
P1_3 = !P1_3;
{self.writer.pick('__asm__("nop");', "")}
}}
return P1;""",
        )

    def long_arithmetic(self):
        divide = f"d32 += x32 {self.writer.pick('/', '%')} (d16 | 1);"
        self.feature("scale", f"x32 += d32 * x32 + x;\n{divide}\nreturn d32;", work=60)

    def floats(self):
        self.used += 1100
        self.add("static __xdata float level = 1.5f;")
        scale = self.writer.pick("* 0.5f", "* 0.75f", "/ 3.0f")
        self.feature("filter", f"level = level {scale} + x;\nreturn (u16)level;", work=60)

    def interrupt(self):
        """The handler runs a set number of times, on variables that main reads only afterwards."""
        writer = self.writer
        stir = f"tick_sum += table16[ticks & 7];\ntick_sum ^= {writer.number('u16')};"
        self.lines.append(f"""static volatile __data u8 ticks = {self.rng.randint(20, 90)};
static volatile __xdata u16 tick_sum;
static u16 shared(u16 x, u8 y) __reentrant {{
x += table16[y & 7];
if (x & 4) x ^= {writer.number("u16")};
x += table16[y & 7];
return x + y;
}}
static void on_tick(void) {{
{stir}
}}
void timer(void) __interrupt(1) {{
{stir}
tick_sum = shared(tick_sum, ticks);
if (ticks & 1) on_tick();
if (!--ticks) ET0 = 0;
}}""")
        self.feature("share", "x16 += shared(d16, x);\nreturn shared(x16, e8);")

    def define_globals(self):
        writer = self.writer
        for kind, names in GLOBALS.items():
            for name in names:
                space = "__data" if name[0] in "de" else "__xdata"
                self.lines.append(f"{space} {kind} {name} = {writer.number(kind)};")
            values = writer.numbers(kind, 4 if kind == "u32" else 8)
            self.lines.append(f"const {kind} table{kind[1:]}[] = {values};")
        self.lines += ["__data u8 sum, fuel;", "__xdata u8 buffer[8];", "__bit flag;", _RUNTIME]

    def calls_of_uncalled(self, after=""):
        writer = self.writer
        writer.begin("void", ())
        uncalled = [each for each in writer.callees if each.name not in writer.called]
        return "\n".join(writer.call_statement(each) + after for each in uncalled)

    def define_driver(self):
        """Close a module. The next one cannot name its static functions."""
        writer = self.writer
        body = self.calls_of_uncalled()
        writer.callees = [each for each in writer.callees if each.name not in self.statics]
        self.define(Function("run_other", "void", (), writer.work, writer.depth), body)

    def define_main(self, has_interrupt):
        calls = self.calls_of_uncalled(after="\nreport();")
        rounds = min(max(6000 // self.writer.work, 4), 16)
        start = finish = ""
        if has_interrupt:
            # In mode 2, timer 0 interrupts every 256 - TH0 cycles.
            start = f"TMOD = 2;\nTH0 = {self.rng.randrange(40)};\nET0 = 1;\nEA = 1;\nTR0 = 1;"
            finish = "while (ticks);\nnote(tick_sum);\nnote(tick_sum >> 8);"
        loop = f"for (i = 0; i != {rounds}; i++) {{\n{calls}\n}}"
        self.lines += ["void main(void) {", "u8 i;", start, loop, finish, "stop();", "}"]
