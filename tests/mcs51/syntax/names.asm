five    EQU 5
five    equ 5
Six:    EQU FIVE+1
seven   = 7
port    DATA 90h
pin     BIT port.3
high_v  IDATA 0C0h
far     XDATA 1234h
entry   CODE 0
count   EQU R7
pointer REG r0
sfr  AUXR = 0x8E;
sbit LED = P1^2;
n       SET 1
        db five, six, seven, n, later       ;= 05 06 07 01 09
n       SET n+1
        db five, six, seven, n, later       ;= 05 06 07 02 09
later   EQU 9
        MOV Count,#high_v                   ;= 7f c0
        mov a, @ Pointer                    ;= e6
        mov dptr,#far                       ;= 90 12 34
        setb pin                            ;= d2 93
        setb LED                            ;= d2 92
        inc auxr                            ;= 05 8e
        clr 2Fh.7                           ;= c2 7f
        mov c,ACC.five                      ;= a2 e5
        anl c,/flags.1                      ;= b0 09
flags   DATA 21h
        mov rcap2h,TH2                      ;= 85 cd cb
        push ar1                            ;= c0 01
        USING 2
        push ar1                            ;= c0 11
; A program may redefine a register, even after it has used it.
        inc T2MOD                           ;= 05 c1
T2MOD   DATA 0C1h
; A routine that is named like a pin does not hide the pin.
INT0:   jb INT0,INT0                        ;= 20 b2 fd ;? here it means the register
low:    jnc low                             ;= 50 fe
code:   jmp code                            ;= 80 fe
        setb A.7                            ;= d2 e7
        mov a,pin                           ;= e5 93 ;? 'pin' is in bit memory
high    EQU 30h
        mov high+1,#HIGH(1234h)             ;= 75 31 12
c       EQU 5                               ;? still means the register
        ljmp entry                          ;= 02 00 00
        ljmp TIMER0                         ;= 02 00 0b
