"""A family's moments, cdf, quantiles and draws."""
