"""What a machine runs gives what `jax.jit` does, and what it cannot run is refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jswarm.core.tapes.elements import Unfit
from jswarm.core.tapes.interpreted import Interpreted
from jswarm.core.tapes.machine import Machine
from jswarm.core.tapes.recording import recorded
from jswarm.problems import rastrigin
from jswarm.run.batch.compiler import compile_for_cpu


def swapped(x, n):
    def body(now):
        count, a, b, same = now
        return count + 1, b, a[::-1] + x[1, 0] * 2, same

    return lax.while_loop(lambda now: now[0] < n[1], body, (0, x[0], x[2], x))


def nested(x, n):
    def outer(count, total):
        scale = x[0] * x[1] + count
        inner = lax.fori_loop(0, count, lambda _, y: y + scale * x[2] + jnp.floor(x[3]), total)
        return lax.cond(count % 2 == 0, lambda: inner, lambda: total - x[0] * x[1])

    first = lax.fori_loop(0, n[2], outer, x[3])
    return lax.fori_loop(0, n[1], lambda _, y: y + first * 2, first)


def logged(x, n):
    def body(count, now):
        return now[0].at[count % 4].set(now[0][(count + 3) % 4] * 2), now[0]

    return lax.fori_loop(0, n[2], body, (x, x))


def hashed(x, n):
    words = n.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    words = (words ^ (words >> 15) | (words << 20)) - 7 & -words
    return words, lax.rem(words, np.uint32(1000)), words == words[0], words.astype(jnp.int32)


def each(*functions):
    return lambda x, n: [function(x, n) for function in functions]


def of_reals(*functions):
    return lambda x, n: [function(x) for function in functions]


# Each takes reals of shape (4, 5), and six whole numbers, some of them out of range.
KNOWN = {
    "rounding": of_reals(jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.sign, jnp.signbit, abs),
    "functions": of_reals(jnp.exp, jnp.log, jnp.sin, jnp.tanh, jnp.sqrt, jax.nn.sigmoid),
    "pairs": lambda x, n: [
        function(x, x[::-1]) for function in (jnp.fmod, jnp.power, jnp.nextafter, jnp.maximum)
    ],
    "quantile": lambda x, n: jax.scipy.special.ndtri(abs(x) / 3.5),
    "wholes": lambda x, n: (n // n[::-1], n % 3, n >> 1, jnp.sign(n), -n, n**2, n.cumsum(), n < 2),
    "words": hashed,
    "casts": lambda x, n: (x.astype(jnp.int32), n.astype(x.dtype), n.astype(bool), (x > 0) + n[0]),
    "truths": lambda x, n: ((x > 0) ^ (x < 1), ~(x != x), (x > 0).any(0), (x > 0).all(), x >= x[0]),
    "extremes": of_reals(jnp.argmin, lambda x: x.argmax(1), lambda x: (x > 0).argmax(0), jnp.min),
    "products": lambda x, n: (x @ x.T, x[0] @ x[1], x.sum(0), jnp.polyval(x[1], x[2])),
    "moves": of_reals(
        lambda x: lax.pad(x, x[0, 1], ((-1, 2, 1), (1, -2, 0))),
        lambda x: (jnp.tile(x, (2, 1)), jnp.split(x, [1, 3], 1), jnp.unstack(x, axis=1)),
        lambda x: (lax.reshape(x, (2, 10), (1, 0)), x[1::2, ::-2], jnp.stack([x, -x], 1)),
    ),
    "reads": each(
        lambda x, n: (x[n], x[:, n], x[n, n[::-1]], x[n[0]], (x > 0)[n.reshape(2, 3), 1:4]),
        lambda x, n: (x.at[n].get(mode="fill", fill_value=7), jnp.take(x, n, axis=1)),
        lambda x, n: lax.dynamic_slice(x, (n[3], n[4]), (2, 3)),
    ),
    "writes": each(
        lambda x, n: (x.at[n[:3]].set(x[1:], mode="drop"), x.at[:, n[5]].set(x[:, 0], mode="clip")),
        lambda x, n: (x.at[n[1:3], n[3:5]].set(x[0, :2]), x.at[n[1], 1:3].set(9)),
        lambda x, n: lax.dynamic_update_slice(x, -x[:2, :2], (n[3], n[4])),
    ),
    "choices": each(
        lambda x, n: lax.switch(n[0], [lambda: x[0], lambda: x[1] * 2, lambda: x[1] * 2 + 1]),
        lambda x, n: lax.select_n(jnp.clip(n[:5], 0, 2), *x[:3]),
    ),
    "swapped": swapped,
    "nested": nested,
    "logged": logged,
    "scanned": lambda x, n: lax.scan(lambda y, row: (y * 2 - row, None), x[0], x, reverse=True)[0],
}
UNKNOWN = {
    "sorted": lambda x, n: jnp.sort(x),
    "keyed": lambda x, n: jax.random.uniform(jax.random.key(n[0])),
    "printed": lambda x, n: jax.debug.print("{}", x),
    "narrow": lambda x, n: x.astype(jnp.float16),
    "empty": lambda x, n: x[:0] + 1,
    "unsigned": lambda x, n: n.astype(jnp.uint32) < 3,
    "convolved": lambda x, n: jnp.convolve(x[0], x[1, :2]),
    "added at": lambda x, n: x.at[n].add(1),
    "applied at": lambda x, n: x.at[n].apply(jnp.sin),
    "batched": lambda x, n: jnp.take_along_axis(x, n[:4, None], axis=1),
    "large": lambda x, n: (x[0, 0] * np.arange(3000.0).astype(x.dtype)) ** (2**20 - 1),
    "long": lambda x, n: lax.scan(lambda y, _: (y * 2, None), x, length=1000)[0],
    "stacked": lambda x, n: lax.scan(lambda y, row: (y + row, y), x[0], x)[1],
}


@pytest.fixture(params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@functools.cache
def compiled(machine):
    return compile_for_cpu(jax.jit(machine.run).lower(machine.blank()), one_core=True, hasty=True)


def interpreted(function, dtype, *examples):
    traced = jax.make_jaxpr(function, return_shape=True)(*examples)
    return functools.partial(Interpreted(*traced, Machine.of(dtype)), compiled(Machine.of(dtype)))


def arguments(dtype):
    random = np.random.default_rng(0)
    for case in range(6):
        x = random.uniform(-3, 3, (4, 5))
        if case % 2:
            special = [np.nan, np.inf, -np.inf, 0, -0.0, 2.5, -0.5, 1, 1][case // 2 :]
            x.flat[random.choice(x.size, len(special), replace=False)] = special
        yield x.astype(dtype), random.permutation(np.array([0, 1, 2, 3, 7, -6], np.int32))


def assert_alike(found, expected):
    def compare(found, expected):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        tolerance = 50 * np.finfo(found.dtype).eps if found.dtype.kind == "f" else 0
        assert_allclose(found, expected, tolerance, tolerance)

    jax.tree.map(compare, found, expected)


@pytest.mark.parametrize("name", KNOWN)
def test_it_computes_what_jit_does(name, dtype, unoptimized):
    cases = list(arguments(dtype))
    function, reference = interpreted(KNOWN[name], dtype, *cases[0]), jax.jit(KNOWN[name])
    for case in cases:
        assert_alike(function(*case), reference(*case))


@pytest.mark.parametrize("name", UNKNOWN)
def test_what_it_cannot_compute_is_refused(name):
    with pytest.raises(Unfit):
        interpreted(UNKNOWN[name], np.float32, *next(arguments(np.float32)))


@pytest.mark.parametrize("count", [1, 8, 19])
def test_one_assembly_plays_any_tape(count, dtype):
    objectives = [
        lambda x: (rastrigin(x), jnp.where(x > 0, x, 2)[:2]),
        lambda x: (x[1], jnp.stack([x[0] ** 3, jnp.ones_like(x[0])])),
    ]
    tapes = [recorded(objective, 3, dtype) for objective in objectives]
    points = np.random.default_rng(1).uniform(-2, 2, (3, count)).astype(dtype)
    played = interpreted(lambda tape, x: (tape(x), tape(2 * x)), dtype, tapes[0], points)
    for objective, tape in zip(objectives, tapes, strict=True):
        reference = jax.jit(jax.vmap(objective, 1))
        assert_alike(played(tape, points), (reference(points), reference(2 * points)))
