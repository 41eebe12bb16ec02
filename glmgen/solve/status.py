"""The ways in which a fit can end."""

STATUSES = ("converged", "boundary", "separated", "max_iter", "stalled")


def describe_status(status: str, iterations: int) -> str:
    steps = f"{iterations} iteration{'s' * (iterations != 1)}"
    return {
        "converged": f"Converged in {steps}.",
        "max_iter": f"No convergence in {steps}. Raise max_iter, or try another method or start.",
        "stalled": (
            f"Stalled after {steps}: no step improves on this point, but it is not a strict maximum. Some "
            "coefficients may not be identified, or the fit may be exact. Simplify the model, or give prior= or start=."
        ),
        "boundary": "The maximum is on the edge of the objective's domain, or at infinity.",
        "separated": "The objective keeps rising as some coefficients go to infinity. Add a prior.",
    }[status]
