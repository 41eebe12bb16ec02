"""IR to text: the NumPy and C printers."""
