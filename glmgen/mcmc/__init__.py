"""Posterior draws by the Stochastic Newton Sampler."""
