"""Proofs of concavity by the structure of an expression, and refutations by a witness."""
