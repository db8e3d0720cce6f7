/* Runs `subject` one instruction at a time, and has libgcc unwind the stack at each.
   Prints the results, and then the number of instructions from which it did not find the caller. */
#include <signal.h>
#include <stdio.h>
#include <unwind.h>

unsigned subject(unsigned);
static volatile int steps, lost;

static __attribute__((noinline)) unsigned traced(unsigned argument) {
    __asm__ volatile("call flip_trap_flag" ::: "memory", "cc");
    unsigned result = subject(argument);
    __asm__ volatile("call flip_trap_flag" ::: "memory", "cc");
    return result;
}

__asm__(".text\n flip_trap_flag: .cfi_startproc\n pushf\n .cfi_adjust_cfa_offset 8\n"
        "xorl $0x100, (%rsp)\n popf\n .cfi_adjust_cfa_offset -8\n ret\n .cfi_endproc");

static _Unwind_Reason_Code look(struct _Unwind_Context *frame, void *found) {
    *(int *)found = _Unwind_GetRegionStart(frame) == (_Unwind_Ptr)traced;
    return *(int *)found ? _URC_END_OF_STACK : _URC_NO_REASON;
}

static void on_step(int number) {
    int found = 0;
    _Unwind_Backtrace(look, &found);
    steps++;
    lost += !found;
}

int main(void) {
    signal(SIGTRAP, on_step);
    for (unsigned argument = 0; argument < 8; argument++) printf("%u ", traced(argument));
    printf("lost %d\n", lost);
    return steps == 0;
}
