"""The catalogue's declarations, by kind of response."""
