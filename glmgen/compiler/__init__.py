"""Declaration to IR: rewriting, derivatives, concavity and the high-precision oracle."""
