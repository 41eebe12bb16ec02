"""A fitted formula as C, which turns one raw row into the entries of its design."""
