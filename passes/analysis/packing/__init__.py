"""The part of the analysis that only packing needs: what must not change, and what must stay."""
