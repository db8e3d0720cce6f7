"""A quick sample of the random C programs that `campaign.py` checks in bulk."""

import pytest
from sdcc.firmware import relink

from pack import campaign

# Two for each model. Between them they have nearly every feature of the generator.
SEEDS = [15, 48, 16, 58, 11, 29]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_packed_program_is_smaller_and_prints_the_same(seed):
    verdict = campaign.check(seed, ["--pack"])
    assert verdict.kind == "same", str(verdict)
    assert verdict.more_stack <= 2
    before, packed = verdict.sizes
    # Shorter branches save bytes too, so packing must do better than they do alone.
    assert packed < len(relink("--reorder").memory) <= before
