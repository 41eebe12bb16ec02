"""In: flat sums of primitives. Out: nodes of the IR, for doubles or for any precision."""
