"""Counting the loop steps that a JAX function takes one after another.

An accelerator waits for each turn of a loop, however wide it is. The count does not depend on the
device, so it can be taken on a CPU.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

Counted = tuple[Sequence[Array], Array]


def count_steps(function: Callable[..., object], *arguments: object) -> int:
    """The turns of all loops in `function(*arguments)`, those within loops included."""
    program = jax.make_jaxpr(function)(*arguments)
    return int(jax.jit(lambda *leaves: _run(program, *leaves)[1])(*jax.tree.leaves(arguments)))


def _run(program: ClosedJaxpr, *arguments: Array) -> Counted:
    jaxpr, steps = program.jaxpr, jnp.int32(0)
    names, given = [*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments]
    values = dict(zip(names, given, strict=True))

    def read(name: Var | Literal) -> Array:
        return name.val if isinstance(name, Literal) else values[name]

    for equation in jaxpr.eqns:
        results, more = _apply(equation, [read(name) for name in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
        steps += more
    return [read(name) for name in jaxpr.outvars], steps


def _apply(equation: JaxprEqn, inputs: list[Array]) -> Counted:
    name, options = equation.primitive.name, equation.params
    if name == "while":
        return _while(options, inputs)
    if name == "scan":
        return _scan(equation, inputs)
    if name == "cond":
        branches = [functools.partial(_run, branch) for branch in options["branches"]]
        return jax.lax.switch(inputs[0], branches, *inputs[1:])
    if name in ("jit", "custom_vmap_call", "custom_jvp_call"):
        inner = next(options[key] for key in ("jaxpr", "call", "call_jaxpr") if key in options)
        return _run(inner, *inputs)
    if any(isinstance(option, Jaxpr | ClosedJaxpr) for option in options.values()):
        # A scatter's is only its rule for combining values.
        assert name.startswith("scatter"), f"{name} may hide loops"
    results = equation.primitive.bind(*inputs, **options)
    return results if equation.primitive.multiple_results else [results], jnp.int32(0)


def _while(options: dict, inputs: list[Array]) -> Counted:
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def going(state: Counted) -> Array:
        return jaxpr_as_fun(options["cond_jaxpr"])(*inputs[:first], *state[0])[0]

    def turn(state: Counted) -> Counted:
        results, steps = _run(options["body_jaxpr"], *inputs[first:second], *state[0])
        # Under `vmap` the condition can differ by member, and those that are done stand still.
        moving = going(state)
        masks = [jnp.expand_dims(moving, range(moving.ndim, jnp.ndim(old))) for old in state[0]]
        kept = map(jnp.where, masks, results, state[0]) if moving.ndim else results
        return list(kept), state[1] + steps + 1

    start: Counted = inputs[second:], jnp.int32(0)
    return jax.lax.while_loop(lambda state: jnp.any(going(state)), turn, start)


def _scan(equation: JaxprEqn, inputs: list[Array]) -> Counted:
    options, body = equation.params, equation.params["jaxpr"]
    # Scanned operands have an axis more than the body sees, and so have scanned results.
    whole = sum(jnp.ndim(x) == aval.ndim for x, aval in zip(inputs, body.in_avals, strict=True))
    pairs = zip(equation.outvars, body.out_avals, strict=True)
    fixed = whole - sum(out.aval.ndim == aval.ndim for out, aval in pairs)  # type: ignore[attr-defined]

    def turn(state: Counted, row: list[Array]) -> tuple[Counted, Sequence[Array]]:
        results, steps = _run(body, *inputs[:fixed], *state[0], *row)
        return (results[: whole - fixed], state[1] + steps + 1), results[whole - fixed :]

    start: Counted = inputs[fixed:whole], jnp.int32(0)
    (carried, steps), stacked = jax.lax.scan(
        turn, start, inputs[whole:], options["length"], options["reverse"]
    )
    return [*carried, *stacked], steps
