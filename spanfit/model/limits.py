"""Bounds far above real use, which turn a runaway input into a located error."""

ERRORS = 1000
"""Errors reported before a run gives up."""

EXPRESSION_DEPTH = 150
"""Parentheses and unresolved operators nested in one expression."""

EXPRESSION_SIZE = 5000
"""Unresolved operators in one expression, with each variable in it written out."""

VALUE_BITS = 256
"""Width of any intermediate value in an expression."""

INPUT_DEPTH = 200
"""Includes, macro calls and repeats that are open at once."""

CONDITION_DEPTH = 1000
"""Conditionals that are open at once."""

EXPANDED_LINES = 2_000_000
"""Lines that macros, repeats and repeated includes may produce from one source."""

EXPANDED_CHARACTERS = 200_000_000
"""Characters in those lines."""

EXPANDED_LINE = 100_000
"""Characters in one of those lines."""

INPUT_BYTES = 256 << 20
"""Size of one input file."""

OUTPUT_BYTES = 256 << 20
"""Size of one section, and of one output file."""

SOURCE_FILES = 100_000
"""The number of a file in a line table."""

LLVM_SECONDS = 120
"""Time that LLVM may take over one module."""

LLVM_MEMORY = 2 << 30
"""Memory that LLVM may take over one module, beside 200 times the module's size."""

LLVM_VALUE_BYTES = 1024
"""Size of one array or structure that MCS-51 code holds as a value."""

LLVM_FUNCTION_INSTRUCTIONS = 300_000
"""MCS-51 instructions for one function, before the needless ones are dropped."""

SMALL_SOURCE_BYTES = 4 << 16
"""Bytes that one source for a 64 KiB machine may hold, and bytes that it may reserve."""

SMALL_SOURCE_BLOCKS = 10_000
"""Segments or areas in such a source. Each `org` starts one."""
