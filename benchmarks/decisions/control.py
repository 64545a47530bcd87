"""Episodes on gymnax environments."""

import click

import icvar_jax as icvar
from benchmarks.common.playing import FIT_KEY, play
from benchmarks.common.tables import header, row
from icvar_envs import from_gymnax
from icvar_jax.episodes.estimate import flat, shown

# The sensor's noise, the most steps, and the search's horizon.
PROBLEMS = {"CartPole-v1": (0.05, 500, 30), "Pendulum-v1": (0.1, 200, 20)}


@click.command()
def control():
    """CartPole and Pendulum with noisy sensors. It takes about 10 minutes."""
    import gymnax  # It needs an older JAX than the other commands may run on.

    header("environment", "policy", "steps", "mean return", "step, ms")
    for name, (std, steps, horizon) in PROBLEMS.items():
        env, params = gymnax.make(name)
        model, space = from_gymnax(env, params, observation_std=std), env.action_space(params)
        search = icvar.PFTDPW(alpha=1, horizon=horizon, num_simulations=128)
        policies = {
            "random actions": (lambda key, belief, step, space=space: space.sample(key), 20),
            f"PFT-DPW, horizon {horizon}": (search, 20),
        }
        if name == "CartPole-v1":  # Pendulum's actor is on the scoreboard.
            for count in 6000, 18000:
                value = icvar.fit_state_value(FIT_KEY, model, num_updates=count)
                policies[f"state value, {count:,} updates"] = value.policy, 100
        for label, (policy, particles) in policies.items():
            sizes = {"num_steps": steps, "num_particles": particles, "num_filter_particles": 1000}
            episodes, milliseconds = play(model, policy, 100, **sizes)
            found = flat(episodes.summary())
            figures = shown(found, "steps", "{:.0f}"), shown(found, "mean", "{:.1f}")
            row(name, label, *figures, f"{milliseconds:.1f}")
