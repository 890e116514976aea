"""A forked child has its parent's JAX but none of its threads, and would wait for them for ever."""

import os

from jax._src import xla_bridge

_inherited_jax = False


def refuse_if_forked() -> None:
    """Raise at once where a computation would hang. Call it before any use of JAX."""
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, and would hang. Start "
            "the workers with multiprocessing.get_context('spawn'), or let cpjax.fit_many or "
            "cpjax.monte_carlo use every core."
        )


def _note_fork() -> None:
    global _inherited_jax
    # Read without JAX's lock, which a thread of the parent may have held.
    _inherited_jax = bool(xla_bridge._backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
