"""The entry points: formulas, matrices, files and the command line."""
