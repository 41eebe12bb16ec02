"""What may be added to a likelihood."""
