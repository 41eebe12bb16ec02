"""From a Specification to a Fit."""
