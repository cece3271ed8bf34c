"""The same distance and the same chains in JAX, PyTorch and BlackJAX, all in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def _distance(own: Any, cross: Any, nominal: Any) -> Any:
    def minors(s: Any) -> Any:
        return (s.trace() ** 2 - (s * s.T).sum()) / 2

    return (1 - minors(cross) ** 2 / (minors(own) * minors(nominal))) ** 0.5


def term_by_term(a: Any, b: Any, identity: Any, horizon: int) -> tuple[Any, Any]:
    """S(A, A) and S(A, B) as the paper sums them."""
    p = q = own = cross = identity
    for _ in range(horizon - 1):
        p, q = p @ a, q @ b
        own, cross = own + p.T @ p, cross + p.T @ q
    return own, cross


def scanned(a: Any, b: Any, identity: Any, horizon: int) -> tuple[Any, Any]:
    """The same as a loop that JAX does not unroll."""

    def add(carry: Any, _: None) -> Any:
        p, q, own, cross = carry
        p, q = p @ a, q @ b
        return (p, q, own + p.T @ p, cross + p.T @ q), None

    return jax.lax.scan(add, (identity,) * 4, length=horizon - 1)[0][2:]


def doubling(a: Any, b: Any, identity: Any, horizon: int) -> tuple[Any, Any]:
    """The same by koopset's stages. The powers of a constant B fold away."""
    p, q, own, cross = a, b, None, None
    for digit in bin(horizon)[3:]:
        if own is None:
            own, cross = identity + p.T @ p, identity + p.T @ q
        else:
            own, cross = own + p.T @ own @ p, cross + p.T @ cross @ q
        p, q = p @ p, q @ q
        if digit == "1":
            own, cross = own + p.T @ p, cross + p.T @ q
            p, q = p @ a, q @ b
    return own, cross


def jax_distance(nominal: np.ndarray, sums: Any, horizon: int = 80) -> Callable:
    identity = np.eye(len(nominal))
    constant = doubling(nominal, nominal, identity, horizon)[0]
    return lambda a: _distance(*sums(a, nominal, identity, horizon), constant)


def jax_gradients(nominal: np.ndarray, sums: Any) -> Callable:
    compiled = jax.jit(jax.vmap(jax.value_and_grad(jax_distance(nominal, sums))))
    return lambda stack: jax.block_until_ready(compiled(stack))[1]


def torch_gradients(nominal: np.ndarray, horizon: int = 80) -> Callable:
    import torch

    torch.set_num_threads(1)
    b, identity = torch.from_numpy(nominal), torch.eye(len(nominal), dtype=torch.float64)
    constant = term_by_term(b, b, identity, horizon)[0]

    def distance(a: torch.Tensor) -> torch.Tensor:
        own, cross = term_by_term(a, b, identity, horizon)
        minors = [(s.diagonal().sum() ** 2 - (s * s.T).sum()) / 2 for s in (own, cross, constant)]
        return (1 - minors[1] ** 2 / (minors[0] * minors[2])).sqrt()

    def gradients(stack: np.ndarray) -> np.ndarray:
        a = torch.tensor(stack, requires_grad=True)
        torch.vmap(distance)(a).sum().backward()
        return a.grad.numpy()

    return gradients


def blackjax_chains(
    distance: Callable, nominal: np.ndarray, shape: np.ndarray, draws: int, warmup: int, nuts: bool
) -> Callable:
    """A compiled function from (key, start, scale, logit distance, step) to one chain's operators.

    The target is koopset's: U = ½|ξ|² + (logit d − logit D)² / 2w², with K = K₀ + scale · shape ξ.
    The step is tuned by BlackJAX's dual averaging. Without ``nuts``, paths have koopset's length.
    """
    import blackjax

    begin, update, final = blackjax.adaptation.step_size.dual_averaging_adaptation(0.85)
    kernel = (blackjax.nuts if nuts else blackjax.hmc).build_kernel()
    mass = jnp.ones(shape.shape[1])

    def chain(key: Any, start: Any, scale: Any, center: Any, step: Any) -> Any:
        def operator(xi: Any) -> Any:
            return nominal + scale * (shape @ xi).reshape(nominal.shape)

        def log_density(xi: Any) -> Any:
            offset = jax.scipy.special.logit(distance(operator(xi))) - center
            return -(xi @ xi + (offset / 0.03) ** 2) / 2

        def advance(state: Any, key: Any, step: Any) -> Any:
            move = partial(kernel, key, state, log_density, step, mass)
            if nuts:
                return move()
            length = 1.8 * jax.random.uniform(jax.random.fold_in(key, 1), minval=0.75, maxval=1.25)
            return move(jnp.clip(jnp.round(length / step), 1, 300).astype(int))

        def tune(carry: Any, key: Any) -> Any:
            state, info = advance(carry[0], key, jnp.exp(carry[1].log_step_size))
            return (state, update(carry[1], info.acceptance_rate)), None

        def draw(state: Any, key: Any) -> Any:
            state = advance(state, key, final(tuning))[0]
            return state, operator(state.position)

        keys = jax.random.split(key, warmup + draws)
        first = blackjax.hmc.init(start, log_density), begin(step)
        state, tuning = jax.lax.scan(tune, first, keys[:warmup])[0]
        return jax.lax.scan(draw, state, keys[warmup:])[1]

    return jax.jit(chain)
