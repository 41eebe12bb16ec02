"""A family's compiled products: kernels, verification, concavity and distribution functions."""
