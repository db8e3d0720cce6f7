"""Seeded programs of raw bytes and branches, for the strategies' tests and for the benchmarks.

A program is a list of items, so that it can go to spanfit's API, or as text (see `peers`):

    ("label", name)    ("skip", bytes)    ("branch", mnemonic, name or address[, form])
    ("align", boundary[, max_skip])       ("org", address)    ("fill", address)    ("gap", bytes)
"""

import random
from bisect import bisect_left
from itertools import product

import spanfit
from spanfit.host.job import Job, Request
from spanfit.passes import labels


def build(target, items, config=None):
    program = spanfit.Program(target, config=config)
    for what, *arguments in items:
        match what, arguments:
            case "label", [name]:
                program.label(name)
            case "skip", [size]:
                program.raw(bytes(size))
            case "gap", [size]:
                program.space(size, None)
            case "branch", [mnemonic, goal]:
                program.branch(mnemonic, goal)
            case "branch", ["jmp", goal, form]:
                program.jump(goal, form=form)
            case "branch", ["call", goal, form]:
                program.call(goal, form=form)
            case "align", [boundary, *most]:
                program.align(boundary, max_skip=most[0] if most else None)
            case "org", [address]:
                program.org(address)
            case "fill", [address]:
                program.org(address, fill=0)
            case _:
                raise ValueError(f"no such item: {what} {arguments}")
    return program


def problem_of(program):
    """What a strategy is given, even for a program that no layout fits."""
    job = Job(program._builder.finish(), program._session, Request())
    labels.run(job)
    return job.problem


def brute_force(problem):
    """The least size of any layout that fits, or None."""
    sizes = []
    for choice in product(*(range(len(forms)) for forms in problem.forms)):
        shift = problem.place(choice)
        if all(problem.reaches(site, form, shift) for site, form in enumerate(choice)):
            sizes += [] if problem.excess(shift) else [problem.size(shift)]
    return min(sizes, default=None)


def cascade(jumps):
    """Each jump fits at +127 until the next one grows, and the last never fits."""
    items = []
    for i in range(jumps):
        items += [("branch", "jmp", f"L{i}"), ("skip", 25)]
        items += [("label", f"L{i - 1}")] * (i > 0) + [("skip", 75)]
    return [*items, ("skip", 200), ("label", f"L{jumps - 1}")]


def aligned(seed, branches=12, max_skip=False):
    """x86 code with alignment, in which many jumps are close to the end of their reach."""
    rng = random.Random(seed)
    count = rng.randint(max(2, branches // 3), branches)
    pieces = []
    for _ in range(count):
        pieces.append(("branch", rng.choice(["jmp", "jz"])))
        if rng.random() < 0.4:
            boundary = rng.choice([4, 8, 16, 16, 32])
            limited = max_skip and rng.random() < 0.4
            pieces.append(("align", boundary, *[rng.randrange(1, boundary)] * limited))
        pieces.append(("skip", rng.choice([0, rng.randint(1, 12), rng.randint(10, 70)])))
    return _aim(rng, [*pieces, ("skip", 1)], reach=127, spread=10)


def limited(seed):
    """x86 code of any size, in which most alignments have a largest skip."""
    rng = random.Random(seed)
    count = rng.choice([rng.randint(2, 15), rng.randint(15, 80), rng.randint(80, 400)])
    share, forward = rng.choice([0.1, 0.4, 1]), rng.choice([0, 0.5, 0.5, 1])
    longest, usual = rng.choice([4, 12, 12, 40]), rng.randint(2, 11)
    boundaries = rng.choice([[16], [32], [8, 16], [2, 4, 8, 16, 32, 64]])
    is_regular, items = rng.random() < 0.4, []
    for i in range(count):
        items += [("label", f"L{i}"), ("skip", rng.randint(0, 3))]
        while rng.random() < share * 0.6:
            boundary = rng.choice(boundaries)
            most = rng.randint(1, rng.choice([boundary, max(boundary // 4, 1)]))
            items.append(("align", boundary, *[most] * (rng.random() < 0.9)))
        away = usual + 200 // (longest + 14) if is_regular else rng.randint(0, 400 // (longest + 8))
        away = rng.randrange(count) if rng.random() < 0.04 else away
        goal = min(max(i + (away if rng.random() < forward else -away), 0), count - 1)
        items.append(("branch", rng.choice(["jmp", "jz", "jne"]), f"L{goal}"))
        items.append(("skip", rng.randint(longest // 2 * is_regular, longest)))
    return items


def mixed(seed, mnemonics, reach, page, branches=7, forms=()):
    """A few branches among every kind of pad, near the edges of their reach and of a page.

    With `forms`, some jumps name one of them, and some fills are tight: it may fit in no layout.
    """
    rng = random.Random(seed)
    address = max(0, page - rng.randint(0, 2 * reach))
    pieces = [("org", address)]
    for _ in range(rng.randint(1, branches)):
        pieces.append(("branch", rng.choice(mnemonics)))
        size = rng.choice([0, rng.randint(1, 4), rng.randint(1, reach)])
        address += size + (rng.randint(2, 5) if forms else 12)
        pieces.append(("skip", size))
        luck = rng.random()
        if luck < 0.2:
            boundary = rng.choice([2, 4, 8, 16])
            pieces.append(("align", boundary, *[rng.randrange(boundary)] * (luck < 0.07)))
            address += boundary
        elif luck < 0.32:
            pieces.append((rng.choice(["org", "fill"]), address))
        elif luck < 0.36:
            pieces.append(("gap", 3))
            address += 3
    items = _aim(rng, [*pieces, ("skip", 1)], reach, spread=max(2, reach // 20))
    for index, item in enumerate(items):
        if item[0] == "branch" and rng.random() < 0.1:
            items[index] = ("branch", item[1], rng.randint(pieces[0][1], address))
        elif item[:2] == ("branch", "jmp") and forms and rng.random() < 0.2:
            items[index] = (*item, rng.choice(forms))
    return items


def scattered(seed, branches, mnemonics=("jmp", "jz"), align=0.0):
    """Dense code. Most targets are near and a few are far, as a compiler's are."""
    rng = random.Random(seed)
    items = []
    for i in range(branches):
        away = rng.randint(-14, 14) if rng.random() < 0.85 else rng.randint(-2000, 2000)
        items += [("align", 16)] * (rng.random() < align)
        items += [("label", f"L{i}"), ("skip", rng.randint(1, 16))]
        items.append(("branch", rng.choice(mnemonics), f"L{min(max(i + away, 0), branches - 1)}"))
    return items


def firmware(seed, size=65000, branches=3000):
    """MCS-51 functions that call their neighbours and a few helpers, within `size` bytes."""
    rng = random.Random(seed)
    bodies = []
    while sum(bodies) < branches:
        bodies.append(min(rng.randint(2, 40), branches - sum(bodies)))
    helpers = rng.sample(range(len(bodies)), max(1, len(bodies) // 12))
    weights = [rng.expovariate(1) for _ in range(branches)]
    scale = (size - 5 * branches) / sum(weights)
    items = []
    for function, body in enumerate(bodies):
        items.append(("label", f"fn{function}"))
        for i in range(body):
            items += [("label", f"fn{function}_{i}"), ("skip", round(weights.pop() * scale))]
            mnemonic = rng.choice(["call", "call", "jmp", "jmp", "jz", "jnc"])
            if mnemonic == "call":
                near = min(max(function + round(rng.gauss(0, 3)), 0), len(bodies) - 1)
                goal = f"fn{near if rng.random() < 0.7 else rng.choice(helpers)}"
            else:
                goal = f"fn{function}_{min(max(i + round(rng.gauss(1, 6)), 0), body - 1)}"
            items.append(("branch", mnemonic, goal))
    return items


def _aim(rng, pieces, reach, spread):
    """Give each branch a label, often at about the end of its reach."""
    split, addresses, address = [], [], 0
    for piece in pieces:
        cuts = [piece]
        if piece[0] == "skip":
            cuts = [("skip", 4)] * (piece[1] // 4) + [("skip", piece[1] % 4)]
        for what, *arguments in cuts:
            split.append((what, *arguments))
            addresses.append(address)
            if what in ("org", "fill"):
                address = max(address, arguments[0])
            else:
                address += 3 if what == "branch" else arguments[0] // (2 if what == "align" else 1)
    first = int(split[0][0] == "org")
    goals = {}
    for index, piece in enumerate(split):
        if piece[0] == "branch":
            ends = [
                addresses[index] + way * reach + rng.randint(-spread, spread) for way in (1, -1)
            ]
            ends = [end for end in ends if addresses[first] <= end <= addresses[-1]]
            if ends and rng.random() < 0.6:
                goals[index] = max(first, bisect_left(addresses, rng.choice(ends)))
            else:
                goals[index] = rng.choice([*goals.values(), rng.randrange(first, len(split))])
    items, labelled = [], set(goals.values())
    for index, piece in enumerate(split):
        items += [("label", f"L{index}")] * (index in labelled)
        if piece[0] == "skip" and items and items[-1][0] == "skip":
            items[-1] = ("skip", items[-1][1] + piece[1])
        else:
            items.append((*piece, f"L{goals[index]}") if index in goals else piece)
    return items


def crowded(seed, labels, size=62000, branches=3000, spread=60):
    """MCS-51 code whose branches share a few labels about a page away: hard for a fixed point."""
    rng = random.Random(seed)
    places = sorted(rng.sample(range(branches), labels))
    items, labelled = [], set(places)
    for i in range(branches):
        mnemonic = rng.choice(["jmp", "call", "jz"])
        goal = i + round(rng.gauss(0, 5 if mnemonic == "jz" and rng.random() < 0.8 else spread))
        items += [("label", f"L{i}")] * (i in labelled)
        items.append(("skip", rng.randint(0, 2 * size // branches - 6)))
        items.append(("branch", mnemonic, f"L{places[min(bisect_left(places, goal), labels - 1)]}"))
    return items


def full_firmware(seed):
    """Firmware with 3,000 branches, and data up to the last byte of memory under `cerco`."""
    items = firmware(seed, size=72300)
    return [*items, ("skip", 0x10000 - spanfit.assemble(build("mcs51", items), "cerco").size)]
