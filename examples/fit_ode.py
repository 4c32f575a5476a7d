"""Recover the rates of an epidemic model from noisy counts of the infected."""

import jax
import jax.numpy as jnp

import jswarm

DAYS = 80
TRUTH = {"contact": 0.45, "recovery": 0.12, "first_share": 2e-4}


def infected(rates):
    """The SIR equations by the midpoint method, in steps of a day."""

    def slope(shares):
        susceptible, ill = shares
        infections = rates["contact"] * susceptible * ill
        return jnp.stack([-infections, infections - rates["recovery"] * ill])

    def day(shares, _):
        shares = shares + slope(shares + slope(shares) / 2)
        return shares, shares[1]

    first = jnp.stack([1 - rates["first_share"], rates["first_share"]])
    return jax.lax.scan(day, first, length=DAYS)[1]


def misfit(rates, observed):
    return jnp.mean((infected(rates) - observed) ** 2)


observed = infected(TRUTH) + 0.003 * jax.random.normal(jax.random.key(1), (DAYS,))
box = jswarm.Box(
    {"contact": 0.05, "recovery": 0.01, "first_share": 1e-6},
    {"contact": 1.5, "recovery": 0.5, "first_share": 1e-2},
)
result = jswarm.minimize(jswarm.Problem(misfit, box, args=(observed,)), key=0, max_evals=10_000)
for name, value in result.x.items():
    print(f"{name:12} {value:.4g}  (truly {TRUTH[name]})")
