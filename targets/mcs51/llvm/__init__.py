"""Lowers LLVM IR to the MCS-51, for which LLVM has no back end.

Every value becomes a list of bytes, each a constant or a `Cell`, so a cast or a shift by whole
bytes only rearranges a list. A function then goes through these stages:

    narrowing   gives 16-bit pointers to a module that was laid out for its host
    support     refuses what cannot be lowered
    read_only   finds the constants that can stay in code memory
    function    walks the IR, and emits 8051 instructions on as many cells as it likes, with the
                help of arithmetic, conditions, memory, calls and intrinsics
    lifetimes   tells `function` which locals can share their room
    tidy        drops what is not needed; `function` relies on this, and never looks ahead
    allocate    gives each cell a byte of internal RAM, or failing that of the frame
    frame       adds the prologue and the epilogues
    writer      appends the instructions to the stream, with every jump and call generic

`module` takes callees before their callers, so that a caller knows which bytes a call destroys.
"""
