"""Compiling a tile's loop with the XLA options that suit it."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jswarm.core.kernels import whole

# A tile fits in one core's cache and has that core to itself.
_ON_CPUS: dict[str, Any] = {
    # YNNPACK's reductions cannot fuse with what feeds them. Its matrix products are worth keeping.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
}
_ON_ONE_CORE: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# JAX 0.10's older code generator is much quicker, and tiny arrays gain little from the newer.
_ON_TINY_ARRAYS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_IN_HASTE: dict[str, Any] = {"xla_backend_optimization_level": 1}
# In haste, a loop that was not asked to be one function takes too long to be made one.
_IN_PIECES: dict[str, Any] = whole.OPTIONS | {
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,small-while-loop-hoisting,while-loop-invariant-code-motion"
    ),
}
_spent = [0.0]


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except Exception:
        return False
    return True


def _known(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _is_known(name, value)}


def compile_for_cpu(
    lowered: Any, one_core: bool, tiny: bool = False, is_whole: bool = False, hasty: bool = False
) -> Any:
    """Options come and go between versions of XLA; one that is unknown is left out."""
    options = _ON_CPUS | (_ON_ONE_CORE if one_core else {})
    options |= _known(_ON_TINY_ARRAYS) if tiny else {}
    options |= _IN_HASTE if hasty else {}
    options |= whole.OPTIONS if is_whole else _IN_PIECES if hasty else {}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile(_known(options))


def seconds_spent() -> float:
    """How long jswarm has been compiling its loops and steps, in this process."""
    return _spent[0]


@contextlib.contextmanager
def timed() -> Iterator[None]:
    began = time.monotonic()
    yield
    _spent[0] += time.monotonic() - began


def small_jit(function: Callable[..., Any], static_argnums: tuple[int, ...]) -> Callable[..., Any]:
    """`jax.jit` for a function that is too small to gain from threads, and is called often."""
    traces = 0

    @functools.wraps(function)
    def counted(*arguments: Any) -> Any:
        nonlocal traces
        traces += 1
        return function(*arguments)

    @functools.cache
    def jitted() -> Any:  # not at import, when JAX must not be started yet
        options = _known(_ON_CPUS | _ON_ONE_CORE | _ON_TINY_ARRAYS)
        return jax.jit(counted, static_argnums=static_argnums, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        before, began = traces, time.monotonic()
        output = jitted()(*arguments)
        if traces != before:
            _spent[0] += time.monotonic() - began
        return output

    return call
