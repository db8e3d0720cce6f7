"""How often each assembler misses the optimum on small x86 programs with alignment."""

import spanfit
from benchmarks.harness import STRATEGIES, Failure, Table
from support import peers, programs

TOOLS = list(peers.X86_PEERS)
PROGRAMS = 2000


def tables(folder):
    yield against_the_optimum()
    yield against_gnu_as()


def against_gnu_as():
    rows = []
    for number, bits in enumerate((16, 32, 64)):
        inputs = [programs.limited(seed) for seed in range(number, PROGRAMS, 3)]
        gains = [theirs - ours for ours, theirs in peers.sizes_beside_gnu_as(inputs, bits)]
        if min(gains) < 0:
            raise Failure(
                f"auto is larger than GNU as on seed {number + 3 * gains.index(min(gains))}"
            )
        rows.append([f"x86-{bits}", len(gains), gains.count(0), sum(map(bool, gains)), sum(gains)])
    return Table(
        "Alignments with a largest skip",
        f"""{PROGRAMS:,} seeded programs of 2 to 400 jumps with `.p2align N,,MAX`, each in a section
        of its own. `auto` is larger than GNU as on none.""",
        ["target", "programs", "as large as GNU as", "smaller", "bytes saved"],
        rows,
    )


def against_the_optimum():
    inputs = [programs.aligned(seed) for seed in range(PROGRAMS)]
    sizes = {tool: peers.x86_sizes(tool, inputs) for tool in TOOLS}
    ours = {name: [] for name in STRATEGIES[1:]}
    for items in inputs:
        program = programs.build("x86-64", items)
        for name, found in ours.items():
            image = spanfit.assemble(program, name)
            if image.lower_bound not in (None, image.size):
                raise Failure("optimal ran out of time")
            found.append(image.size)
    optimum = ours.pop("optimal")
    sizes |= {f"spanfit `{name}`": found for name, found in ours.items()}
    rows = []
    for name, found in sizes.items():
        losses = [size - best for size, best in zip(found, optimum)]
        if min(losses) < 0:
            raise Failure(f"{name} beats the optimum on program {losses.index(min(losses))}")
        missed = sum(map(bool, losses))
        rows.append([name, missed, f"{missed / PROGRAMS:.1%}", sum(losses)])
    return Table(
        "Small x86 programs with alignment",
        f"""{PROGRAMS:,} seeded programs of 4 to 12 jumps, many of them aimed at the end of a short
        jump's reach. `optimal` proves the minimum of each.""",
        ["assembler", "larger than the optimum", "share", "bytes lost"],
        rows,
    )
