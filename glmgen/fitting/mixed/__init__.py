"""Questions about a model with random effects that need its marginal likelihood again."""
