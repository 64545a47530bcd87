"""Time the standard workloads, beside POMDPPlanners if given the path of its Python.

python benchmarks/compare.py [--peer PEER/bin/python]
"""

import argparse
import statistics
import subprocess
from pathlib import Path

import jax
import numpy as np
from timing import KEY, header, row, samples, seconds

import icvar_jax as icvar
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


class Peer:
    """POMDPPlanners, under a Python of its own. It ends when this process does."""

    def __init__(self, python):
        command = [python, Path(__file__).with_name("peer.py")]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def seconds(self, workload):
        print(workload, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


def workloads():
    sparse = icvar.SparseSampling(alpha=0.1, horizon=3, num_branches=16)
    for domain, model in ("lasertag", LaserTag()), ("lightdark", DiscreteLightDark()):
        variants = {
            name: (sparse.replace(sampling=name), model) for name in ("independent", "shared")
        }
        if domain == "lightdark":
            variants["independent, ordinary keys"] = sparse, KeyedLightDark()
        yield "sparse", domain, variants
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="the Python of an environment with pomdpplanners==0.6.0")
    parser.add_argument("--rounds", type=int, default=5, help="turns that each side takes")
    parser.add_argument("--only", default="", help="run workloads whose name holds this")
    arguments = parser.parse_args()
    peer = arguments.peer and Peer(arguments.peer)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    header("workload", "setting", "ours, ms", "compile, s", "peer, ms", "ratio", "quartiles")
    for algorithm, domain, variants in workloads():
        name = f"{algorithm} {domain}"
        if arguments.only not in name:
            continue
        calls = {
            v: (p.plan, KEY, m, icvar.ParticleBelief.initial(KEY, m, 20))
            for v, (p, m) in variants.items()
        }
        first = {variant: seconds(*call) for variant, call in calls.items()}
        ours, theirs = {variant: [] for variant in calls}, []
        # The machine's pace changes within seconds, so each plan of the peer's lies between two
        # turns of ours, and is compared with those.
        for turn in range(arguments.rounds + 1):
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


if __name__ == "__main__":
    main()
