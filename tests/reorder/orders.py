"""Helpers: where the pass would cut a program, and images in an order that it did not choose."""

import contextlib
import random
from pathlib import Path
from unittest import mock

import spanfit
from spanfit.model.stream import place_of
from spanfit.passes.reorder import run as reorder
from spanfit.passes.trial import Trial
from support.s51 import simulate

# `put` prints the accumulator and changes nothing else.
SUPPORT = """
put:    push dpl
        push dph
        push acc
        mov dptr,#0FFFFh
        mov a,#'w'
        movx @dptr,a
        pop acc
        movx @dptr,a
        pop dph
        pop dpl
        ret
stop:   mov dptr,#0FFFFh
        mov a,#'s'
        movx @dptr,a
        sjmp $
"""


def filler(size):
    return f"rept {size}\nnop\nendm\n"


def write(*sources):
    paths = [Path(f"m{number}.asm") for number in range(len(sources))]
    for path, text in zip(paths, sources):
        path.write_text(text + "\nend\n")
    return paths


def output_of(image):
    image.write("out.hex")
    return simulate("out.hex").output


def blocks_of(inputs, **options):
    """For each label, the number of its block, or None if that stays in its place."""
    found = {}

    def spy(*arguments, cut=reorder.cut):
        blocks = cut(*arguments)
        for number, block in enumerate(blocks):
            for low, high in block.slices:
                for label in low.section.labels:
                    if low <= place_of(label) < high:
                        found[label.name] = None if block.zone is None else number
        return blocks

    with mock.patch.object(reorder, "cut", spy):
        spanfit.link(inputs, reorder=True, **options)
    return found


@contextlib.contextmanager
def scrambled(seed):
    """Have the pass take a random order of its blocks, however large, provided that it links.

    The search leaves most cuts unused, so only this tests them all. Yields the orders taken.
    """
    rng, taken, tried = random.Random(seed), [], []

    def search(model, zones):
        """Some branches have only one form, so an order is reached by steps that they allow."""
        order = list(range(len(zones)))
        movable = [block for block in order if zones[block] is not None]
        for block in rng.sample(movable, len(movable)):
            other = [each for each in order if each != block]
            other.insert(
                zones.index(zones[block]) + rng.randrange(zones.count(zones[block])), block
            )
            if not model.measure(other).rank.unreached:
                order = other
        tried.extend([order] * (order != sorted(order)))
        return tried[-1:] * (order != sorted(order))

    def beats(trial, given):
        taken.extend(tried[-1:] * (not trial.faults))
        return not trial.faults

    with (
        mock.patch.object(reorder, "search", search),
        mock.patch.object(Trial, "beats", beats),
    ):
        yield taken
