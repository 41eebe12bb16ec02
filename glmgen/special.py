"""Functions for use in densities, beside SymPy's own."""

import sympy as sp

__all__ = ["Phi"]


def Phi(x: sp.Expr | float) -> sp.Expr:
    """The standard normal cdf, as a SymPy expression. It keeps its relative accuracy in both tails."""
    return sp.erfc(-sp.S(x) / sp.sqrt(2)) / 2
