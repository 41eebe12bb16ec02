"""The one integrator, written in the IR. It adds up series and integrals for kernels, distributions and bundles.

`peaks` finds a place to start. `walks` goes outward from there, over `panels` that follow a rule from `rules`, and
across `gaps` that hold no mass. `summation` gives a kernel the derivatives of the result, and `hosted` serves a
density that some other code computes.
"""
