"""Each source gives what GNU as gives: the same symbols, and the same program after linking."""

from pathlib import Path

import pytest
from iced_x86 import Decoder, Mnemonic
from x86.judge import (
    assert_like_gnu,
    errors,
    flat,
    frames,
    gnu,
    gnu_flat,
    ours,
    relocations,
    sections,
    symbols,
)

from support.tools import run

ANY_MODE = {
    "integers": r"""
        .data
        .byte 1, -1, 255, 0x7f, 0b101, 017, 'a, 'b', '\n, '\\, ~0x80, '#, ';
        .word 1, -2; .short 3; .value 4; .hword 5; .2byte 6
        .long 1 << 31, -1; .int 7; .4byte 8
        .quad 0xffffffffffffffff, -5, 1 << 63; .8byte 9
        .octa 0x0123456789abcdef0123456789abcdef, 3
        .dc.b 1; .dc.w 2; .dc.l 3; .dc.a 4
        .byte
    """,
    "operators": """
        .data
        .quad 1 + 2 * 3, (1 + 2) * 3, 7 / 2, -7 / 2, -7 % 3, 1 << 4 + 1, 1 + 2 | 4, 6 & 3 + 1
        .quad 5 ^ 1 * 2, -1 >> 60, 1 ! 2, !0, !5, ~0, - - 3, 2 - 3 - 4, [1 + 2] * 2
        .quad 1 == 1, 1 != 1, 1 <> 2, 1 < 2, -1 < 0, 2 >= 3, 1 + 1 == 2, 2 && 3, 0 || 0
        .quad 0 && 1 || 1, 0x7fffffffffffffff + 1, 1 << 63 >> 63
    """,
    "strings": r"""
        .data
        .ascii "a\tb\n\0\1\12\123\1234\x41\"\\", "#;/*"
        .asciz "", "two"; .string "x" ; .string16 "hi"; .string32 "hi"
        .ascii "one " "piece", "café"
    """,
    "floats": """
        .data
        .float 1.5, -0.1, 1e10, 0f2.5, 0, 1e-45, inf, -inf
        .double 3.141592653589793, 1e-320, -0.0, 0d1.25e3, 1.7976931348623157e308
        .tfloat 0.1, -1e4000
    """,
    "space": """
        .data
        .skip 3; .skip 2, 0xaa; .space 1, 1; .zero 2; .ds.w 2; .dcb.l 2, 7
        .fill 2; .fill 2, 2, 0x1234; .fill 1, 8, 0x11223344; .fill 0, 4, 1; .fill 2, 3, 0x10203
        .org 100, 0x55; .byte 1; . = . + 3; .byte 2; .org . + 1
        .bss
        a: .skip 100; b: .zero 4; c: .long 0; .p2align 4; d: .byte 0
    """,
    "alignment": """
        .data
        .byte 1; .p2align 2; .byte 2; .balign 8, 0xee; .byte 3; .align 4; .byte 4
        .p2align 4,,2; .byte 5; .p2align 4,0x11,15; .word 6; .balignw 8, 0x1234
        .long 7; .p2alignl 4, 0xdeadbeef; .byte 8; .align 0; .byte 9
    """,
    "leb128": """
        a: jmp b; .skip 130; b: jz a; c:
        .data
        .uleb128 0, 127, 128, 0xffffffffffffffff, b - a, c - b
        .sleb128 0, 63, 64, -64, -65, a - b, c - a
    """,
    "numeric labels": """
        1: jmp 1f; 0: jmp 1b
        1: jmp 1b; jmp 0b; jmp 10f; .skip 200
        10: .long 1b - 0b, 1f - .
        1:
    """,
    "sections": """
        .section .rodata; .byte 1
        .section .rodata.str1.1,"aMS",@progbits,1; s: .string "merged"; .string "merged"
        .section .rodata.cst16,"aM",@progbits,16; .p2align 4; .long 1, 2, 3
        .section "my data","aw"; .byte 2
        .pushsection .text.cold,"ax",@progbits; ret; .popsection; .byte 3
        .section .tdata,"awT",@progbits; t: .long 1
        .section .tbss,"awT",@nobits; u: .zero 8
        .section .init_array,"aw"; .dc.a f
        .section .text.f,"axG",@progbits,f,comdat; .weak f; f: ret
        .section .rodata.f,"a?"; .long f, s + 1
        .previous; nop
        .section .note.mine,"a",@note; .long 0, 0, 1
        .section .reserved,"aw",@nobits; .skip 9
        .section .text,"ax",@progbits,unique,3; int3
    """,
    "subsections": """
        .text 2; c: jmp a; .skip 130
        .text; a: jmp c
        .subsection 1; b: jmp a; .long c
        .previous; ret
        .data 1; .byte 1; .data; .byte 0
    """,
    "symbols": """
        .file "name.c"
        .globl a, b; .weak w, undefined_weak; .hidden a; .protected b; .internal i; .global i
        .type a, @function; .type b, %object; .type w STT_FUNC; .type i, "function"
        a: jmp w; b: ret; w: nop; i: call undefined_weak
        .size a, . - a; .size b, 4
        .comm common, 24, 8; .comm small, 3; .local own; .comm own, 10, 16; .lcomm also, 5
        "a quoted name": .long "a quoted name", common, own, also
        .globl alias; .set alias, a; .weak weak_alias; weak_alias = b; call alias; jmp weak_alias
        .globl number; .equ number, 5; .equiv other, number * 2; .long other
        .weakref reference, maybe; .long reference
        $dollar.sign: with$dollar: naïve: ret
    """,
    "assignments": """
        .data
        n = 1; .byte n; n = n + 1; .byte n; .set n, n * 5; .byte n
        .long later, later + 1; later = 77
        start: .ascii "abc"; length = . - start; .byte length
        p = start; .long p; p = p + 1; .long p
        .text
        mov $length, %eax; add $length, %ebx; add $unknown_yet, %ebx; add $unknown_yet, %eax
        unknown_yet = 3
    """,
    "names for registers": """
        count = %ecx; .set base, %ebx
        .rept 3
          add 4(base, count, 2), count
          spare = count; count = base; base = spare
        .endr
        count = 4; add $count, base
    """,
    "conditionals": """
        .data
        .if 1; .byte 1; .else; .byte 2; .endif
        .if 0
          this is not read
          .if 1; .byte 3; .else; .byte 4; .endif
        .elseif 2 > 1
          .byte 5
        .else
          .byte 6
        .endif
        here: .ifdef here; .byte 7; .endif; .ifndef nowhere; .byte 8; .endif
        .ifeq 0; .byte 9; .endif; .ifne 0; .byte 10; .endif; .iflt -1; .byte 11; .endif
        .ifge 0; .byte 12; .endif; .ifgt 0; .byte 13; .endif; .ifle 0; .byte 14; .endif
        .ifc a,a; .byte 15; .endif; .ifnc a,b; .byte 16; .endif; .ifb; .byte 17; .endif
        .ifeqs "a","a"; .byte 18; .endif; .ifnes "a","a"; .byte 19; .endif
        .if . - here == 9; .byte 20; .endif
    """,
    "repeats": r"""
        .rept 3; nop; .endr; ret
        i = 0
        .rept 40
          add $i * 9, %ebx
          .rept 2
            1: jnz 1b
          .endr
          i = i + 1
        .endr
        .rept 0
          never
        .endr
        .irp register, eax, ebx, ecx
          inc %\register
          .irpc digit, 123; add $\digit, %\register; .endr
        .endr
        .irp nothing; .byte 1\nothing; .endr
    """,
    "macros": r"""
        .macro put a, b=2, c:req
          .byte \a, \b, \c
        .endm
        put 1, 2, 3; put 4 5 6; put 7,,9; PUT c=1, a=2; put 1 + 1, (2 + 2)*2, 3
        .macro rest first, others:vararg
          .byte \first
          .ifnb \others
            rest \others
          .endif
        .endm
        rest 1, 2, 3, 4
        .macro unique name
        \name\()_\@: jmp \name\()_\@
          .ascii "\name"
        .endm
        unique one; label: unique two
        .macro leave_early n
          .if \n; .exitm; .endif
          .byte 0xee
        .endm
        leave_early 1; leave_early 0
        .macro do what; \what; .endm
        do "add $1, %eax"
        nop
        .macro nop; int3; .endm
        nop
        .purgem nop
        nop
        .macro outer name; .macro \name; hlt; .endm; .endm
        outer inner; inner
        .macro move from to; mov \from, \to; .endm
        move %eax %ebx; move %ecx, 4(%eax)
    """,
    "alternate macros": """
        .altmacro
        .macro twice what, n
          LOCAL again
        again: what
          .byte n
          jmp again
        .endm
        twice <add $1, %eax>, %(2 + 3)
        twice nop, 7
        .noaltmacro
    """,
    "comments": """
        / a whole line
        nop # to the end; int3
        nop /* inside */ ; nop /* over
        lines */
        # 12 "file.c"
        .byte 6 / 2
        .end
        int3
    """,
    "frames": """
        f: .cfi_startproc
        .cfi_personality 0x9b, pointer; .cfi_lsda 0x1b, table
        nop; .cfi_adjust_cfa_offset 8; .cfi_rel_offset 3, 0; .cfi_remember_state
        jz 1f; .skip 60; .cfi_def_cfa_register 5; .cfi_register 1, 2
        jz 1f; .skip 250; .cfi_def_cfa 6, 32; .cfi_undefined 1; .cfi_val_offset 2, -16
        1: jmp f; .skip 70000; .cfi_restore_state; .cfi_restore 3; .cfi_same_value 2
        nop; .cfi_escape 0x0e, 0x40; .cfi_offset 0, 16
        ret; .cfi_endproc
        g: .cfi_startproc simple; .cfi_signal_frame; .cfi_def_cfa 4, 8; nop
        .cfi_def_cfa_offset 16; ret; .cfi_endproc
        .data; pointer: .long 0; table: .long 0
    """,
    "symbols in instructions": """
        a: mov $b, %eax; mov b + 4, %ecx; movl $a, b; cmpb $b - a, b(%ebx, %ecx, 4)
        mov $., %edx; push $c - b; lea c - b(%eax), %eax; xbegin a; call *b
        jmp .; jmp . + 2; jz 1f + 1; 1: lock; incl (%eax); call 1f; 1: add $. - 1b, %eax
        b: .long 0; c:
    """,
    "Intel syntax": """
        .intel_syntax noprefix
        N = 4
        a: mov eax, N; mov eax, [N]; mov eax, b; mov eax, offset b; mov eax, OFFSET FLAT:b + N
        mov dword ptr b, 1; mov eax, b[ebx + ecx * N]; mov eax, [b + 2 * N]; mov ecx, [ebx][b]
        push offset b; push b; push N; lea eax, b; mov eax, dword ptr fs:b; nop
        mov eax, offset c - b; jmp short a; jmp $; call a; call [b]; loop a; xbegin a
        .att_syntax
        b: movl $1, %eax; c:
    """,
}

ONE_MODE = {
    "x86-64 relocations": (
        64,
        """
        .globl g; .type t, @tls_object
        g: lea g(%rip), %rax; movl $1, d(%rip); mov d, %eax; movabs $d, %rax; mov $d, %rax
        mov d@GOTPCREL(%rip), %rax; call *u@GOTPCREL(%rip); pushq u@GOTPCREL(%rip)
        call u; call u@PLT; jmp u; jne u@plt; jmp g; jmp g@PLT; call g
        mov t@gottpoff(%rip), %rax; mov %fs:t@tpoff, %eax; lea t@tpoff + 4(%rax), %rax
        data16 lea t@tlsgd(%rip), %rdi; .value 0x6666; rex64; call __tls_get_addr@PLT
        lea t@tlsld(%rip), %rdi; call __tls_get_addr@PLT; mov t@dtpoff(%rax), %eax
        lea t@tlsdesc(%rip), %rax; call *t@tlscall(%rax)
        1: lea 1b(%rip), %rbx; movabs $_GLOBAL_OFFSET_TABLE_ - 1b, %r11; movabs $d@GOTOFF, %rax
        lea _GLOBAL_OFFSET_TABLE_(%rip), %rax; movabs $u@GOT, %rax; movabs $u@PLTOFF, %rax
        mov $d@SIZE, %eax; movsxd %eax, %rax; bnd jmp g; jz,pt g; 2: loopl 2b; notrack jmp *%rax
        .data; .globl d; .size d, 8; d: .quad g, g - ., u + 8; .long g - d, d@GOTPCREL
        .section .tbss,"awT",@nobits; .globl t; t: .zero 8
        """,
    ),
    "i386 relocations": (
        32,
        """
        .globl g
        g: call 1f; 1: pop %ebx; add $_GLOBAL_OFFSET_TABLE_ + [. - 1b], %ebx
        add $_GLOBAL_OFFSET_TABLE_, %eax; lea d@GOTOFF + 4(%ebx), %eax; lea d - 1b(%ebx), %eax
        mov d@GOT(%ebx), %eax; call *g@GOT(%ebx); pushl d@GOT(%ebx); call u@PLT; call u; jmp u
        lea t@tlsgd(, %ebx, 1), %eax; call ___tls_get_addr@PLT
        mov t@gotntpoff(%ebx), %eax; mov t@indntpoff, %eax; mov %gs:t@ntpoff, %eax
        lea t@tlsldm(%ebx), %eax; call ___tls_get_addr@PLT; lea t@dtpoff(%eax), %eax
        .data; .globl d; d: .long g@GOTOFF, g - .
        .section .tbss,"awT",@nobits; .globl t; t: .zero 8
        """,
    ),
    "changes of mode": (
        32,
        """
        .code16; a: jmp b; call b; calll b; ljmp $8, $b; mov $b, %ax; jecxz a; addr32 lgdt b
        .code16gcc
        call b
        ret; push $5; leave
        .code32; b: .skip 200; jmp a; call a; 1: jcxz 1b
        .code64; mov %rax, %r8; jmp b
        """,
    ),
}


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("name", ANY_MODE)
def test_like_gnu_as(name, bits):
    assert assert_like_gnu(ANY_MODE[name], bits) == ""


@pytest.mark.parametrize("name", ONE_MODE)
def test_like_gnu_as_in_one_mode(name):
    bits, source = ONE_MODE[name]
    assert assert_like_gnu(source, bits, *["-Ttext=0x7c00"] * ("code16" in source)) == ""


@pytest.mark.parametrize("bits", [32, 64])
def test_branches_keep_a_relocation_where_gnu_as_does(bits):
    source = """
        .globl g, i; .weak w; .type i, @gnu_indirect_function
        l: g: w: i:
        .irp target, l, g, w, i, u, elsewhere
        .irp branch, jmp, jz, call
        \\branch \\target; \\branch \\target@PLT
        .endr; .endr
        .section .text.other; .globl elsewhere; elsewhere: ret
    """
    gnu(source, bits), ours(source, bits)
    assert sorted(relocations("ours.o")) == sorted(relocations("gnu.o"))
    assert sections("ours.o")[".text"][1] == sections("gnu.o")[".text"][1]


def test_places_are_relocated_by_their_section():
    source = "jmp a; call 0x1234; .long u@PLT; .quad a + 1; .section .text.other; nop; a:"
    gnu(source), ours(source)
    assert sorted(relocations("ours.o")) == sorted(relocations("gnu.o"))
    assert ".text.other+0x" in run("objdump", "-r", "ours.o").stdout


def test_includes_and_definitions():
    Path("my headers").mkdir()
    Path("my headers/put.inc").write_text(".macro put x\n.byte \\x + BASE\n.endm\n")
    Path("my headers/blob").write_bytes(b"\0\1\2\3")
    source = '.include "put.inc"\nput 1\n.incbin "blob", 1, 2\n.ifdef FLAG\nret\n.endif'
    assert flat(source, 64, "-I", "my headers", "-D", "BASE=0x10", "-DFLAG") == b"\x11\1\2\xc3"


@pytest.mark.parametrize("bits", [16, 32, 64])
@pytest.mark.parametrize("size", [*range(1, 13), 23, 31])
def test_code_is_padded_with_instructions_that_do_nothing(bits, size):
    code = flat(f".skip {32 - size}; .p2align 5; int3", bits)
    *padding, last = Decoder(bits, code[32 - size :])
    assert last.mnemonic == Mnemonic.INT3 and len(code) == 33
    assert len(padding) <= -(-size // {16: 4, 32: 7, 64: 11}[bits])
    for each in padding:
        moves = each.mnemonic == Mnemonic.MOV and each.op0_register == each.op1_register
        loads = each.mnemonic == Mnemonic.LEA and each.op0_register == each.memory_base
        assert each.mnemonic == Mnemonic.NOP or moves or (loads and not each.memory_displacement)


def test_line_tables_leave_the_code_the_same():
    plain = flat("nop; ret")
    said = ours('.file 1 "a.c"\n.loc 1 1\nnop\n.loc 1 2 0 view .LVU1\nret\n.uleb128 .LVU1')
    assert said == ""
    assert sections("ours.o")[".text"][1] == plain + b"\0"


def test_the_stack_is_executable_only_if_the_source_asks():
    ours("ret")
    assert sections("ours.o")[".note.GNU-stack"][0].sh_flags == 0
    ours('.section .note.GNU-stack,"x",@progbits')
    assert sections("ours.o")[".note.GNU-stack"][0].sh_flags == 4


def test_an_undefined_name_in_a_tls_relocation_is_tls():
    source = "mov t@gottpoff(%rip), %rax; mov %fs:u@tpoff, %eax"
    gnu(source), ours(source)
    assert symbols("ours.o") == symbols("gnu.o")
    assert [each[2] for each in symbols("ours.o")] == ["STT_TLS"] * 2


def test_a_name_that_becomes_a_constant_too_late_gets_a_warning():
    said = assert_like_gnu(".intel_syntax noprefix\nmov edx, length\nlength = 5")
    assert "in.s:2:10: warning: this is the memory at 'length'" in said


def test_a_compiler_may_name_a_variable_after_an_intel_keyword():
    names = '.file "a.c"\noffset: byte: si: .long 0\n'
    intel = "mov eax, DWORD PTR offset[rip]; mov al, [rip + byte]; mov eax, OFFSET FLAT:offset+4"
    intel += "; mov eax, DWORD PTR si+4[rip]; push OFFSET FLAT:si"
    att = "mov offset(%rip), %eax; mov byte(%rip), %al; mov $offset + 4, %eax"
    att += "; mov si + 4(%rip), %eax; push $si"
    assert flat(f"{names}.intel_syntax noprefix; {intel}") == gnu_flat(names + att)


def test_symbol_versions():
    source = ".globl f, g; f: g: call u; .symver f, f@V1; .symver g, h@@V2; .symver u, v@V3"
    gnu(source), ours(source)
    assert symbols("ours.o") == symbols("gnu.o")


@pytest.mark.parametrize("bits", [32, 64])
def test_frames_for_a_debugger_only(bits):
    source = """
        .cfi_sections .debug_frame
        .cfi_startproc; jz 1f; .cfi_def_cfa_offset 16; .skip 200; 1: .cfi_offset 3, -16; ret
        .cfi_endproc
    """
    assert_like_gnu(source, bits)
    assert ".eh_frame" not in sections("ours.o") and len(frames("ours.o.linked")) == 1


def test_a_long_chain_of_names():
    chain = "".join(f".globl n{n + 1}; n{n + 1} = n{n} + 1\n" for n in range(5000))
    assert flat(f"n0: {chain}.if n5000 - n0 == 5000; .word n5000; .endif") == b"\x88\x13"


def test_base64():
    assert flat('.base64 "aGk=", "IQ=="') == b"hi!"


def test_a_source_for_the_c_preprocessor_gets_one_warning():
    said = ours("#include <a.h>\n#define A 1\n# define the entry point\nret")
    assert said.count("warning") == 1 and "in.s:1:" in said


def test_the_source_may_fail_on_purpose():
    assert errors('.if 1\n.error "too big"\n.endif') == [(2, "too big")]
    assert "in.s:1:1: warning: careful" in ours('.warning "careful"')


@pytest.mark.parametrize("bits", [32, 64])
def test_branches_of_a_narrower_mode_wrap_round_at_its_width(bits):
    assert flat(".code16\nback: call back\njz back\n", bits) == bytes.fromhex("e8fdff74fb")
