"""NASM's language, with NASM as the judge."""

import pytest
from nasm import programs, shapes
from nasm.judge import assert_like_nasm, attempt, errors, ours, theirs

from spanfit.model import limits

FLAT = {
    "constants": r"""
        dw 200, 0200, 0200d, 0d200, 0c8h, $0c8, 0xc8, 0hc8, 310q, 310o, 0o310, 0q310, 11001000b
        dw 1100_1000b, 1100_1000y, 0b1100_1000, 0y1100_1000, 0bh, 'ab' + 1
        db `\a\e\101\x41\u263a\``, 'a;b', "it's", 1,
        dd 'ninechars'
    """,
    "floats": """
        dw -0.5, 65504.0
        dd 1.2, 1.222_222_222, 0x1p+2, 0xf.8p-4, 1e+1_0, 0d3.5e+4, __?Infinity?__, __?QNaN?__
        dq 1.e10, 1.e-320
        dt 3.141592653589793238462
        do 1.e+4000
        mov eax, __?float32?__(1.5)
    """,
    "operators": "dq -7 / 2, -7 // 2, -7 % 4, -7 %% 4, -8 >> 1, -8 >>> 1, 1 << 63, !3, 1 ^^ 1",
    "labels": """
        first nop
        .a: jmp .a
        second
        .a  jmp first.a
        $eax: dw $eax, .b, second.a, $ - $$
        ..@1: nop
        .b: dw ..@1
    """,
    "operands": """
        mov ax, [es:di]
        mov ax, place
        mov ax, [place]
        add word [bx], strict word 1
        add sp, byte 4
        mov ax, [byte bx]
        jmp 0x7c0:place
        jmp dword 8:place
        call far [bx]
        fstsw [ss:bx]
        jz near place
        a32 loop place, ecx
        place:
    """,
    "later constants": """
        bits 64
        mov rax, two
        add rbx, two
        mov ecx, [rdi + size]
        mov rax, big
        a: push size
        jmp b
        b:
        size equ b - a
        two equ 2
        big equ 1 << 40
    """,
    "sections": """
        org 0x100
        section .data
        one db 1
        section .bss
        two resb 3
        section late follows=.data align=16
        three db 3
        section copied vstart=0x8000
        four dw four, $, $$
        times 2 dw $$
        jmp $
        section last nobits align=16
        five resb 1
        section .text
        dw one, two, three, four, five
    """,
    "structures": """
        struc point, -4
          .x resw 1
          .y resd 1
        endstruc
        absolute 0x400
        ports resw 4
        after resb 1
        section .text
        dw point.y, point_size, after
        istruc point
          at point.y, dd 7
        iend
        db 3 dup (1, 2)
    """,
    "single-line macros": """
        %define a(x) 1 + b(x)
        %define b(x) 2 * x
        %define self self + 1
        %xdefine early a(8)
        %define b(x) 3 * x
        %idefine Any 5
        %define n 16
        %define size16 9
        %defstr text a   b
        %strcat both text, "!"
        %substr part both 2, -1
        db a(8), early, ANY, size %+ n, size%[n], both, part
        %undef n
        n equ 4
        db n
    """,
    "a macro after each operator": """
        %define M 5
        dw ~M, -M, !M, +M, (M), 1|~M, 0x10&~M, 2*M, 7-M, 1<<M, ~~M, 'a'+M
        and ax, ~M
        %assign inverse ~M
        dw inverse
    """,
    "parameters that are named like macros": """
        %define x 5
        %idefine Y 7
        %xdefine f(x, y) x + y + Y
        db f(1, 2), x
    """,
    "pasting with no spaces": """
        %define n 5
        %define r5 9
        %macro family 2
          %push
          %xdefine %$stem %1
          %macro %$stem%2 0
            db 1
          %endmacro
          %assign %%j 5
          db r%+%%j, r%+%2, 7%+n
          %pop
        %endmacro
        family one, 5
        one5
    """,
    "directives that are macros": """
        %ifmacro org
          org 0x100
        %endif
        %ifmacro align
          dw $
        %endif
        %ifnmacro db
          db 1
        %endif
    """,
    "a count that is shifted": """
        %macro return 0
          times ((last - $) >> 31) + 1 rep
          ret
        %endmacro
        a: jz a
        last: return
        jz a
        return
    """,
    "instructions with two encodings": """
        bits 64
        rep xcryptecb
        xsha1
        vmovq [rdi], xmm16
        vmovq xmm17, [ecx + 8]
        vmovq xmm17, [fs:rcx - 2]
        vmovq xmm1, [rcx]
        vmovq xmm17, xmm18
    """,
    "multi-line macros": """
        %macro m 1-3 7, 8
          db %0, %1, %2, %3
        %endmacro
        %macro m 0
          %%again: j%-1 %%again
        %endmacro
        %unmacro m 0
        %macro unless 1
          j%-1 %%over
          ret
          %%over:
        %endmacro
        %macro rest 2+
          db %2, %1
        %endmacro
        %macro backwards 1-*
          %rep %0
            %rotate -1
            db %1
          %endrep
        %endmacro
        %macro push 2
          push %1
          push %2
        %endmacro
        here: m 1
        m 1, {2, 3}
        unless nz
        rest 1, 2, 3
        backwards 1, 2, 3
        push ax, bx
        %assign i 0
        %rep 100
          %if i > 3
            %exitrep
          %endif
          db i
          %assign i i + 1
        %endrep
    """,
    "contexts": """
        %define depth %$depth
        %push outer
        %assign %$depth 1
        %define %$name stem
        %push inner
        %assign %$depth 2
        %$top: db depth, %$$depth
        jmp %$top
        %pop
        %{$name}_end: db depth
        dw stem_end
        %pop
    """,
    "conditions": """
        %define x 1
        %ifndef x
          db 1
        %elifidni AX, ax
          db 2
        %else
          db 3
        %endif
        %ifnum x
          db 4
        %endif
        %ifstr 'x'
          db 5
        %endif
        %iftoken <<
          db 6
        %endif
        %if $ - $$ = 4 && __BITS__ == 16
          db __LINE__
        %endif
    """,
    "a cpu with no near conditionals": "cpu 8086\njz on\ntimes 200 nop\non:",
}
OBJECTS = {
    "elf64": """
        default rel
        global f:function (f.end - f), table:data hidden
        extern g, v, unused
        common shared 8:4
        f: call g wrt ..plt
        call f
        mov rax, [v wrt ..got]
        lea rsi, [table]
        mov rdi, table
        mov eax, [ebx + table]
        mov eax, [abs shared]
        .end:
        section .data
        table: dq f, f wrt ..sym, g
        section extra alloc exec write align=8
        ret
    """,
    "elf32": """
        extern _GLOBAL_OFFSET_TABLE_, v, g
        here: add ebx, _GLOBAL_OFFSET_TABLE_ + $$ - here wrt ..gotpc
        mov eax, [ebx + own wrt ..gotoff]
        mov eax, [ebx + v wrt ..got]
        call g wrt ..plt
        section .bss
        resb 3
        own: resd 1
    """,
}


@pytest.mark.parametrize("name", FLAT)
def test_a_raw_binary_is_that_of_nasm(name):
    assert_like_nasm(FLAT[name])


@pytest.mark.parametrize("format", OBJECTS)
def test_an_object_is_that_of_nasm(format):
    assert_like_nasm(OBJECTS[format], format)


@pytest.mark.parametrize("bits", [16, 32, 64])
def test_random_instructions(bits):
    verdicts = list(shapes.compare(bits, shapes.random_lines(bits, 1, 400)))
    assert [each for each in verdicts if each.kind == "different"] == []
    kinds = [each.kind for each in verdicts]
    assert kinds.count("same") > 250 and kinds.count("only NASM accepts") < 4


@pytest.mark.parametrize("seed", [*range(10), 12, 40, 992, 1812, 1861])
def test_random_programs(seed):
    assert programs.check(*programs.generate(seed)) >= 0


@pytest.mark.parametrize(
    "terms",
    [
        *("outside - $$", "outside + 1 - $$", "outside - $$ + 1", "second - $$", "later - $$"),
        *("4 - 4 + 1", "4 - 4 + 0 + 1"),
        *("outside + zero", "zero + zero", "four - 4", "four + 4", "first + zero", "after + 1"),
    ],
)
def test_the_base_is_chosen_as_nasm_does(terms):
    """It is the register that comes first, unless the other terms add up to more than nothing."""
    first, _, rest = terms.partition(" ")
    source = f"""
        extern outside
        zero equ 0
        four equ 4
        align 16
        first: nop
        second: movzx eax, byte [{first} + rdx + r8 {rest}]
        mov eax, [r8 + rdx + {terms}]
        later:
        after equ 3
    """
    assert_like_nasm(source, "elf64")


_SELF_SUPPORTING = "times 300 jmp away\njmp on\ntimes 127 nop\non: times 999 nop\naway:\n"


def test_a_jump_that_nasm_leaves_near_is_shortened():
    assert len(ours(_SELF_SUPPORTING)) == len(theirs(_SELF_SUPPORTING)) - 1


@pytest.mark.parametrize("format", ["bin", "elf64"])
def test_counted_bytes_are_those_of_nasm(format):
    """The short jump goes to the first `nop`, as long as the jump before that is near."""
    over = f"jmp short $ + {5 if format == 'bin' else 7}\njmp on"
    assert_like_nasm(_SELF_SUPPORTING.replace("jmp on", over), format)


@pytest.mark.parametrize("format", ["bin", "elf32", "elf64"])
def test_a_jump_may_be_left_out_if_its_target_follows(format):
    assert_like_nasm(
        """
        %macro go 1
            times ((%%end - %1) >> 31) & 1 jmp %1
            align 16
        %%end:
        %endmacro
        inc eax
        go target
        jz target
        times 120 nop
        go target
        dec eax
        go target
        target: ret
        """,
        format,
    )


@pytest.mark.parametrize("format", ["bin", "elf64"])
@pytest.mark.parametrize("count", ["nowhere", "later", "1 - (later - $) / 2", "later - $ + 1"])
def test_a_count_that_never_settles_is_an_error(count, format):
    [(line, _)] = errors(f"nop\na: times {count} jmp a\nlater:", format)
    assert line == 2


def test_a_count_that_is_defined_by_itself_is_an_error():
    assert "in terms of itself" in errors("a: times b jmp a\nb equ b + 1")[0][1]


def test_lines_that_are_passed_over_count_less_against_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "EXPANDED_LINES", 5000)
    macro = "%macro m 0\nnop\n%if 0\n" + "hlt\n" * 400 + "%endif\n%endmacro\n"
    assert_like_nasm(macro + "m\n" * 50)
    [(_, text)] = errors(macro + "m\n" * 100)
    assert "more than the limit" in text


def test_a_boot_sector():
    source = "org 0x7c00\na: jz b\ntimes {} nop\nb: jmp a\ntimes 510-($-$$) db 0\ndw 0xaa55\n"
    assert_like_nasm(source.format(503))
    [(line, message)] = errors(source.format(504))
    assert line == 5 and "1 byte" in message


@pytest.mark.parametrize(
    "source, line, message",
    [
        ("bits 64\nmov [rax], 1", 2, "size of the operation is not given"),
        ("%macro m 0\nm\n%endmacro\nm", 2, "calls itself"),
        ("%rmacro m 0\nm\n%endmacro\nm", 2, "nest more than"),
        ("%rep 1 << 40\nnop\n%endrep", 1, "more than the limit"),
        ("times 1 << 40 db 0", 1, "the limit is"),
        ('nop\n%include "absent.inc"', 2, "cannot find 'absent.inc'"),
        ("%if 1\nnop", 1, "no 'endif'"),
        ("%macro m 0\nnop", 1, "%endmacro"),
        ("%error no good", 1, "no good"),
        ("%stacksize flat", 1, "'%stacksize' is not supported"),
        ("cpu latevex", 1, "between VEX and EVEX"),
        ("[map all]", 1, "'map' is not supported"),
        ("mov ax, seg a\na:", 1, "'seg' is not supported"),
        ("mov eax, dword ptr [ebx]\n%define x", 1, "NASM has no 'ptr'"),
        ("faddp st0, st3", 1, "cannot take these two registers"),
        ("add cl, dword 1", 1, "do not match"),
        ("es mov ax, [fs:bx]", 1, "one segment"),
        ("movv ax, 1", 1, "unknown instruction 'movv'"),
        ("jmp nowhere", 1, "'nowhere' is not defined"),
        ("a:\na:", 2, "already defined"),
        ("db 'open", 1, "quote"),
    ],
)
def test_a_fault_gives_one_error(source, line, message):
    [(number, text)] = errors(source)
    assert number == line and message in text


def test_the_addend_of_a_short_jump_is_signed():
    """A linker would read the larger one as -128."""
    assert_like_nasm("extern outside\njmp short outside + 128", "elf32")
    [(line, text)] = errors("extern outside\njmp short outside + 129", "elf32")
    assert line == 2 and "128 is too large" in text


def test_a_number_that_is_cut_gets_a_warning():
    source = "db 256\nadd ax, byte 200\n"
    assert_like_nasm(source)
    said = attempt(source).stderr
    assert "1:1: warning: 0x100 does not fit" in said and "0xc8 is taken for -56" in said
