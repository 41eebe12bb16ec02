"""Rows to coefficients: designs and objectives."""
