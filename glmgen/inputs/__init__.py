"""From a user's data and arguments to a family's checked rows."""
