"""The stable primitives. Each has its mpmath definition, derivatives, numerical form and sign facts in one place."""
