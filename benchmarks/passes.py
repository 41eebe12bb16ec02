"""One (L, gradient, Hessian) pass against the obvious NumPy code, jitted JAX and the memory limit, `X @ b`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

import glmgen as gg
from benchmarks.timing import best_time, duration, print_table, ratio
from benchmarks.workloads import Array, regression
from glmgen.expander.matrices import expansion

CASES = [
    ("bernoulli", 1_000_000, 10),
    ("bernoulli", 1_000_000, 50),
    ("bernoulli", 100_000, 300),
    ("gamma", 1_000_000, 10),
]


def numpy_logistic(X: Array, y: Array, beta: Array) -> tuple[float, Array, Array]:
    u = X @ beta
    p = expit(u)
    return np.sum(y * u - np.logaddexp(0, u)), X.T @ (y - p), -(X.T * (p * (1 - p))) @ X


def jax_pass(family: str, designs: list[Array], y: Array, beta: Array) -> Callable[[], Any]:
    """JAX at its best: derivatives of one row, and matrix products. `jax.hessian` of the whole sum is slower."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def logistic(u: Any, y: Any) -> Any:
        return y * u[0] - jnp.logaddexp(0, u[0])

    def gamma(u: Any, y: Any) -> Any:
        return jax.scipy.stats.gamma.logpdf(y, jnp.exp(-u[1]), scale=jnp.exp(u[0] + u[1]))

    row = {"bernoulli": logistic, "gamma": gamma}[family]

    @jax.jit
    def evaluate(designs: list[Any], y: Any, beta: Any) -> Any:
        u = [X @ b for X, b in zip(designs, jnp.split(beta, len(designs)), strict=True)]
        (f, g), h = jax.vmap(jax.value_and_grad(row))(u, y), jax.vmap(jax.hessian(row))(u, y)
        blocks = [[X.T @ (h[j][k][:, None] * Z) for k, Z in enumerate(designs)] for j, X in enumerate(designs)]
        return f.sum(), jnp.concatenate([g[j] @ X for j, X in enumerate(designs)]), jnp.block(blocks)

    arguments = jax.device_put((designs, y, beta))
    return lambda: jax.block_until_ready(evaluate(*arguments))


def time_peer(peer: Callable[[], Any], ours: Any) -> float:
    for theirs, expected in zip(peer(), ours, strict=True):
        np.testing.assert_allclose(theirs, expected, rtol=0, atol=1e-8 * np.abs(expected).max())
    return best_time(peer)


def measure() -> Iterator[list[str]]:
    for family, n, width in CASES:
        X, y, b = regression(family, n, width)
        kernel = gg.compile(family, backend="c")
        designs = [X, X.copy()] if kernel.slots == 2 else [X]
        beta = np.r_[b / 2, b / 10] if kernel.slots == 2 else b
        model = expansion(kernel, designs, y)
        ours = partial(model, beta)
        seconds = best_time(ours)
        threads = gg.set_threads(1)
        one_thread = best_time(ours)
        gg.set_threads(threads)
        limit = sum(best_time(partial(np.matmul, design, b), 0.3) for design in designs)
        backend = time_peer(partial(model.replace(base=gg.compile(family, backend="numpy")), beta), ours())
        obvious = time_peer(partial(numpy_logistic, X, y, b), ours()) if family == "bernoulli" else None
        jitted = time_peer(jax_pass(family, designs, y, beta), ours())
        yield [
            f"{family}, {n:,} × {' + '.join([str(width)] * len(designs))}",
            duration(seconds),
            ratio(seconds / limit),
            *[
                f"{duration(peer)} ({ratio(peer / seconds)})" if peer else ""
                for peer in (one_thread, backend, obvious, jitted)
            ],
        ]


def run() -> None:
    header = ["pass", "glmgen", "multiple of `X @ b`", "one thread", "NumPy back end", "obvious NumPy", "JAX, jitted"]
    print_table("One pass", header, measure())
