"""The standard workloads, beside the peer."""

import statistics

import click
import jax
import numpy as np

import icvar_jax as icvar
from benchmarks.common.tables import header, row
from benchmarks.common.timing import plan, samples, seconds
from benchmarks.speed.floor import model_alone
from benchmarks.speed.peer import peer_option
from icvar_envs import DiscreteLightDark, LaserTag, LightDark


class KeyedLightDark(DiscreteLightDark):
    """The same model, drawing its noise from an ordinary key for each particle."""

    step_noise = observation_noise = icvar.Model.step_noise

    def step(self, key, state, action):
        move, luck = jax.random.split(key)
        return super().step(
            (*jax.random.normal(move, (2,)), jax.random.uniform(luck)), state, action
        )

    def observe(self, key, state, action):
        return super().observe(jax.random.normal(key, (2,)), state, action)


def workloads():
    sparse = icvar.SparseSampling(alpha=0.1, horizon=3, num_branches=16)
    for domain, model in ("lasertag", LaserTag()), ("lightdark", DiscreteLightDark()):
        variants = {
            name: (sparse.replace(sampling=name), model) for name in ("independent", "shared")
        }
        if domain == "lightdark":
            variants["independent, ordinary keys"] = sparse, KeyedLightDark()
        yield "sparse", domain, variants
        yield "sparse-64", domain, {"independent": (sparse.replace(num_branches=64), model)}
    for algorithm, kind in ("pft", icvar.PFTDPW), ("pomcpow", icvar.POMCPOW):
        for domain, model in ("lasertag", LaserTag()), ("lightdark", LightDark()):
            paper = kind.paper(domain)
            # Our defaults, with Table 1's widening.
            planner = kind(
                alpha=0.1,
                action_widening=paper.action_widening,
                observation_widening=paper.observation_widening,
            )
            yield (
                algorithm,
                domain,
                {"128 paths": (planner, model), "one path": (planner.replace(num_paths=1), model)},
            )


@click.command()
@peer_option
@click.option("--rounds", default=5, help="Turns that each side takes.")
@click.option("--only", default="", help="Run the workloads whose names hold this.")
def compare(peer, rounds, only):
    """Each planner's steady rate, and that of the model's own work alone."""
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    header("workload", "setting", "ours, ms", "compile, s", "peer, ms", "ratio", "quartiles")
    for algorithm, domain, variants in workloads():
        name = f"{algorithm} {domain}"
        if only not in name:
            continue
        calls = {variant: plan(*problem) for variant, problem in variants.items()}
        calls["the model alone"] = model_alone(*next(iter(variants.values())))
        first = {variant: seconds(*call) for variant, call in calls.items()}
        ours, theirs = {variant: [] for variant in calls}, []
        # The machine's pace changes within seconds, so each plan of the peer's lies between two
        # turns of ours, and is compared with those.
        for turn in range(rounds + 1):
            if peer and turn:
                theirs.append(peer.seconds(name))
            for variant, call in calls.items():
                ours[variant].append(statistics.median(samples(*call, duration=0.25)))
        for variant, times in ours.items():
            typical, versus = statistics.median(times), ("-", "-", "-")
            if peer:
                ratios = np.array(theirs) / np.convolve(times, [0.5, 0.5], "valid")
                spread = "{:,.0f} to {:,.0f}".format(*np.quantile(ratios, [0.25, 0.75]))
                versus = f"{np.median(theirs) * 1e3:,.0f}", f"{np.median(ratios):,.0f}", spread
            row(name, variant, f"{typical * 1e3:.2f}", f"{first[variant] - typical:.1f}", *versus)
