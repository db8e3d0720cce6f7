"""An operand is read by the grammar of GNU as, and one that GNU as refuses is refused."""

import re
from collections import Counter

import pytest
from x86.judge import assert_like_gnu, errors, flat, gnu_flat, ours, relocations
from x86.shapes import campaign, comparison
from x86.shapes.generator import Dialect

INTEL, ATT = Dialect(64, True, True), Dialect(64, False, False)

VALID = {
    INTEL: """
        mov edi, offset early[4]; mov edi, offset [early+4]; mov edi, 4 + offset late
        mov edi, offset early[rbx]; mov edi, offset fs:early; mov edi, [4]+4; mov edi, [late]+4
        mov eax, dword; sub rsp, 2*qword; mov eax, [rbx+rcx*dword]; mov eax, near; call dword
        mov eax, [(rbx+1)*4]; mov eax, [2*rbx*2]; mov eax, [[rbx]+[rcx]]; mov eax, [4[rbx]]
        mov eax, fs:gs:[rbx]; mov eax, (ebx); mov eax, short 5; mov eax, 1 !! 2; mov eax, tword
        mov eax, N*2; mov eax, (N+1)*2; mov eax, late2-late; mov eax, dword ptr K; jmp flat:late
        lea eax, [rbx+late]; mov eax, [ebx+late]; call outside+4; xbegin outside; int byte ptr 4
        jmp near ptr [rax]; add [rax], word ptr 4; add bx, offset flat:0xffff
    """,
    Dialect(32, True, True): "inc byte ptr r8; mov eax, [riz]; jmp rax; jmp far ptr K:late",
    Dialect(64, True, False): "mov %eax, ebx; push rax; jmp rax; mov %eax, [%rbx+rcx]; jz r8",
    Dialect(64, False, True): """
        mov eax, ebx; movl $1, 8(rax,%rbx,2); jmp *rax; call rax; mov fs:late, eax; fadd st(1), st
        vaddps zmm1, zmm2, zmm3{k1}{z}; mov late(rip), eax; lea riz, rax
    """,
    Dialect(64, True, True, True): "lea rsi, [rsi+riz*2]; mov eax, [eiz+late]",
    Dialect(32, False, False, True): "lea 0(%esi,%eiz,1), %esi",
    Dialect(16, False, False): "bt $1, (%di); bts $1, (%eax); in (%dx), %al",
}
INVALID = {
    INTEL: """
        mov eax, [rip + late + rcx*4]; lea rdx, [rip + rax]; lea rdx, [rax + rip]; mov eax, [rip*1]
        mov eax, [rax+rbx+rcx]; mov eax, [rax+ebx]; mov eax, [rsp*2]; mov eax, [bx]; mov eax, [-rax]
        mov eax, 4[4[rbx]]; mov eax, [fs:rax]; mov eax, offset [rax]; mov eax, rbx[rip]; jz rax
        mov eax, 8:[rax]; mov eax, dword ptr ebx; mov eax, and; jmp near late; jmp far ptr late
        jmp ss:fs:[128]; push offset 4x:late; jmp tbyte ptr [rax]; shl [rax], byte ptr 128
        ljmp near ptr [rax]; add ah, offset [0xffff]; mov r12, offset 0x123456789[4]
        push word ptr [xmm1]; lds ebp, DWORD PTR [rbp]; movzx eax, [rax]; add eax, ebx, ecx
        vaddps xmm0{z}, xmm1, xmm2; lock mov [rax], eax; rep add eax, ebx; stos byte ptr fs:[rdi]
        mov al, offset flat:0xffff; mov ax, offset ds:0xffffffff
    """,
    ATT: """
        mov (%rip,%rax), %eax; mov (%rax,%riz), %eax; mov (%rax,), %eax; invlpg; jmpq late
        mov %r16, %rax; inc %eax, %ebx; mov outside@GOT(%rip), %eax; movl $outside@TPOFF, %eax
        vaddps %zmm1, %zmm2, %zmm3{k1}; mov eax, ebx; ljmpq *(%rax); xlat (%rbx){%k1}
        enter $late, $0xffff; enter $4, $-129; mov outside*1, %eax; rep nop (%rax)
        mov (%rax), %mm2; xbegin outside@GOT
    """,
    Dialect(64, False, True): "mov $eax, ebx; jz rax; incl edx$; incb 4ah; incb ss:$8(rsp)",
}


def kinds(dialect, listed):
    lines = [line.strip() for line in re.split("[;\n]", listed) if line.strip()]
    return {each.line: each.kind for each in comparison.compare(dialect, lines, ".")}


@pytest.mark.parametrize("dialect", VALID, ids=lambda each: each.directives)
def test_an_operand_means_what_it_does_to_gnu_as(dialect):
    found = kinds(dialect, VALID[dialect])
    assert found == dict.fromkeys(found, "same")


@pytest.mark.parametrize("dialect", INVALID, ids=lambda each: each.directives)
def test_an_invalid_operand_is_refused(dialect):
    found = kinds(dialect, INVALID[dialect])
    assert found == dict.fromkeys(found, "both refuse")


def test_xbegin_does_not_wrap_round_in_16_bits():
    valid = ["xbegin outside+0x8001", "call outside+0xffff"]
    found = kinds(Dialect(16, False, False), ";".join([*valid, "xbegin outside+0x8002"]))
    assert list(found.values()) == ["same", "same", "both refuse"]


def test_a_sample_of_random_shapes():
    verdicts = [verdict for _, verdict in campaign.verdicts(1200, seed=0, batch=50)]
    assert [each for each in verdicts if each.kind in comparison.FAULTS] == []
    counts = Counter(each.kind for each in verdicts)
    assert min(counts["same"], counts["both refuse"]) > 400 and counts["only GNU accepts"] < 60


@pytest.mark.parametrize(
    ("written", "meant"),
    [("[ebx + e - a]", "[ebx + 4]"), ("[ebx*2 + later*3]", "[later*3 + ebx*2]")],
)
def test_the_arithmetic_is_right_where_that_of_gnu_as_is_not(written, meant):
    source = ".intel_syntax noprefix; .long 0; a: .long 0; e: mov eax, {}; later = 8"
    assert flat(source.format(written), 32) == gnu_flat(source.format(meant), 32)


@pytest.mark.parametrize(
    "line", ["add [rax], byte ptr 1", "jmp near ptr [8]", "lods byte ptr [rbx]"]
)
def test_what_gnu_as_takes_for_something_else_is_refused(line):
    assert kinds(INTEL, line) == {line: "only GNU accepts"}


@pytest.mark.parametrize("bits", [16, 32, 64])
def test_a_size_is_a_number_in_intel_syntax(bits):
    words = "byte, WORD, dword, fword, qword, mmword, tbyte, oword, xmmword, ymmword, zmmword"
    source = f".intel_syntax noprefix; n = 2 * dword; .byte {words}, n; .word near, far, offset 3"
    assert flat(source, bits) == gnu_flat(source, bits)


def test_the_middle_of_a_function_is_not_reached_through_the_plt():
    ours("call f; call f + 8; jmp f + 8")
    assert relocations("ours.o") == ["R_X86_64_PLT32 f-4", *["R_X86_64_PC32 f+4"] * 2]


def test_a_symbol_that_a_size_hides_gets_a_warning():
    source = '.intel_syntax noprefix\nword: .long word, "word"'
    assert "in.s:2:1: warning: 'word' is the number 2 here" in ours(source)
    assert relocations("ours.o") == ["R_X86_64_32 .text+0"]


@pytest.mark.parametrize("syntax", [".intel_syntax", ".intel_syntax prefix"])
def test_without_noprefix_the_name_of_a_register_is_a_symbol(syntax):
    assert_like_gnu(f"{syntax}\nmov %eax, ebx\npush rax\ncall rax\nebx: rax: ret")


def test_a_register_with_no_prefix_can_be_named():
    assert_like_gnu(".att_syntax noprefix\ncount = ecx\ninc count\n.att_syntax\nincl ecx\necx:")


def test_index_registers_can_be_taken_away_again():
    line = "lea (%rsi,%riz), %rsi"
    [(number, message)] = errors(f".allow_index_reg\n{line}\n.disallow_index_reg\n{line}")
    assert number == 4 and "needs '.allow_index_reg'" in message


@pytest.mark.parametrize(
    "operand", ["1+" * 50_000 + "1", "-" * 50_000, "offset " * 50_000], ids=len
)
def test_an_endless_operand_is_an_error(operand):
    [(number, message)] = errors(f".intel_syntax noprefix\nmov eax, {operand}")
    assert number == 2 and "nests more than" in message
