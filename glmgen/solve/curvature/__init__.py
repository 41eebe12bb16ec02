"""Factorisations of the curvature, -H. Each gives an ascent direction even where H is not negative definite."""
