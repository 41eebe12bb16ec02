"""In: a Problem and a Strategy. Out: f, g and h as flat SymPy sums of primitives, and the signs that they require."""
