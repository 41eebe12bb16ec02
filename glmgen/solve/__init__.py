"""Objective to estimate: solvers and the sampler."""
