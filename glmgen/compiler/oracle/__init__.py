"""In: a Problem, as it was declared. Out: true values at points. It imports nothing of the rewriting."""
