"""What the user declares: families, links and supports."""
