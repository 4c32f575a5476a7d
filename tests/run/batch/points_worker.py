"""Checks one run whose points, or whose objective's own work, are spread over four devices."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding

import jswarm
from tests.support import Recorder, bowl

BOX = [(-5, 5)] * 3
OPTIONS = {"algorithm": jswarm.PSO(size=10), "key": 0, "max_evals": 600}


def agree(found, expected):
    np.testing.assert_array_equal(found.nfev, expected.nfev)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-9)
    np.testing.assert_allclose(found.fun, expected.fun, atol=1e-9)


def check_shared_points(mesh, folder):
    alone = jswarm.minimize(bowl, BOX, **OPTIONS)
    agree(jswarm.minimize(bowl, BOX, mesh=mesh, checkpoint=folder, **OPTIONS), alone)
    agree(jax.jit(lambda: jswarm.minimize(bowl, BOX, mesh=mesh, **OPTIONS))(), alone)
    with jax.set_mesh(mesh):
        agree(jswarm.minimize(bowl, BOX, mesh=mesh, **OPTIONS), alone)
        agree(jax.jit(lambda: jswarm.minimize(bowl, BOX, mesh=mesh, **OPTIONS))(), alone)

    for chunk, widths in ((None, [3] * 4), (2, [2] * 8)):
        seen = []

        def rows(x, seen=seen):
            jax.debug.callback(lambda x: seen.append(len(x)), x)
            return jax.vmap(bowl)(x)

        one_step = OPTIONS | {"max_evals": 10, "vectorized": True}
        jswarm.minimize(rows, BOX, mesh=mesh, chunk=chunk, **one_step)
        jax.effects_barrier()
        assert seen == widths

    recorder = Recorder(bowl)
    jswarm.minimize(recorder, BOX, mesh=mesh, **OPTIONS | {"algorithm": jswarm.PSO(size=8)})
    assert len(recorder.take()[1]) == 600  # no device evaluates another's points

    def noisy(key, x):
        return bowl(x) + jax.random.normal(key), {"first": x[0]}

    kind = {"noisy": True, "has_aux": True, "inequalities": lambda x: x[0] - 0.5} | OPTIONS
    agree(jswarm.minimize(noisy, BOX, mesh=mesh, **kind), jswarm.minimize(noisy, BOX, **kind))
    exact = {"algorithm": jswarm.AdaptiveSwarm(batch=8), "differentiable": True}
    assert jswarm.minimize(bowl, BOX, mesh=mesh, **OPTIONS | exact).fun < 1e-12
    with pytest.raises(ValueError, match="one point at a time"):
        jswarm.minimize(bowl, BOX, mesh=mesh, **OPTIONS | {"algorithm": jswarm.PCXPSO()})


def check_fronts(mesh):
    def front(**options):
        options |= {"algorithm": jswarm.NSGA2(size=10), "key": 0, "max_evals": 200}
        return jswarm.pareto(lambda x: jnp.stack([bowl(x), bowl(x, -1.0)]), BOX, **options)

    for runs in (None, 6):
        agree(front(mesh=mesh, runs=runs), front(runs=runs))


def check_objectives_with_meshes(mesh, is_set):
    numbers = np.arange(8.0)
    alone = jswarm.minimize(lambda x: jnp.sum((x[:, None] - numbers) ** 2), BOX, **OPTIONS)
    by_column = NamedSharding(mesh, jax.P(None, "data"))
    data = jax.device_put(numbers, NamedSharding(mesh, jax.P("data")))
    is_explicit = bool(mesh.explicit_axes)
    pinned = jax.reshard if is_explicit else jax.lax.with_sharding_constraint

    def mapped(x):
        def own(x, part):
            return jax.lax.psum(jnp.sum((x[:, None] - part) ** 2), "data")

        specs = jax.P(), jax.P("data")
        return jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=jax.P())(x, data)

    def constrained(x):
        return jnp.sum(pinned((x[:, None] - numbers) ** 2, by_column))

    needs_mesh = is_explicit and not is_set  # without which even `jax.jit` refuses to reshard
    for fun in (mapped,) if needs_mesh else (mapped, constrained):
        watched = {} if is_explicit else {"callback": lambda _: False}
        agree(jswarm.minimize(fun, BOX, **OPTIONS, **watched), alone)
        agree(jswarm.minimize(fun, BOX, mesh=mesh, **OPTIONS), alone)
        batch = jswarm.minimize(fun, BOX, mesh=mesh, runs=3, **OPTIONS)
        agree(jax.tree.map(lambda leaf: np.asarray(leaf)[0], batch), alone)
        agree(jax.jit(lambda fun=fun: jswarm.minimize(fun, BOX, mesh=mesh, **OPTIONS))(), alone)

    def by_point(x):
        rows = jax.P(mesh.axis_names)
        each = jax.vmap(lambda x: jnp.sum((x[:, None] - numbers) ** 2))
        x = pinned(x, NamedSharding(mesh, rows)) if is_explicit else x
        return jax.shard_map(each, mesh=mesh, in_specs=rows, out_specs=rows)(x)

    def spread():
        return jswarm.minimize(by_point, BOX, mesh=mesh, vectorized=True, **OPTIONS)

    if not needs_mesh:
        agree(spread(), alone)
        agree(jax.jit(spread)(), alone)


def main(folder):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 4)
    explicit = jax.make_mesh((2, 2), ("points", "data"))
    automatic = jax.sharding.Mesh(explicit.devices, explicit.axis_names)
    check_shared_points(explicit, folder)
    check_fronts(explicit)
    for mesh in (automatic, explicit):
        check_objectives_with_meshes(mesh, is_set=False)
        with jax.set_mesh(mesh):
            check_objectives_with_meshes(mesh, is_set=True)
    print("agreed")


if __name__ == "__main__":
    main(*sys.argv[1:])
