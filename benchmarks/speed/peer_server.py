"""Serve timings of POMDPPlanners 0.6.0 to `Peer`. It runs under the peer's own Python.

Each line of input names a workload, such as `pft lasertag`. Each answer is the seconds of one plan.
"""

import functools
import logging
import sys
import time

import numpy as np
from POMDPPlanners.environments.laser_tag_pomdp import laser_tag_pomdp, laser_tag_pomdp_utils
from POMDPPlanners.environments.light_dark_pomdp import continuous_light_dark_pomdp as light_dark
from POMDPPlanners.planners.mcts_planners import icvar_pft_dpw, icvar_pomcpow
from POMDPPlanners.planners.sparse_sampling_planners import icvar_sparse_sampling
from POMDPPlanners.utils import action_samplers, belief_factory

SEARCHES = {"pft": icvar_pft_dpw.ICVaR_PFT_DPW, "pomcpow": icvar_pomcpow.ICVaR_POMCPOW}
BRANCHES = {"sparse": 16, "sparse-64": 64}
WIDENING = {"lasertag": (5.0, 0.0, 5.0, 0.5), "lightdark": (8.0, 0.0, 10.0, 0.01)}
LASERTAG = {
    "discount_factor": 0.99,
    "transition_error_prob": 0.2,
    "tag_reward": 200.0,
    "opponent_policy": laser_tag_pomdp_utils.OpponentPolicy.PURSUE,
    "dangerous_areas": {(1, 0), (2, 5), (4, 6), (5, 3), (7, 1), (8, 5), (10, 2)},
}
LIGHTDARK = {
    "discount_factor": 0.5,
    "grid_size": 10,
    "goal_reward": 100.0,
    "obstacle_radius": 1.4,
    "obstacle_reward": -30.0,
    "is_obstacle_hit_terminal": True,
    "observation_cov_matrix": np.diag([0.15, 0.15]),
    "state_transition_cov_matrix": np.diag([0.1, 0.1]),
}


@functools.cache
def workload(algorithm, domain):
    if domain == "lasertag":
        world = laser_tag_pomdp.LaserTagPOMDP(**LASERTAG)
        sampler = action_samplers.DiscreteActionSampler(world.get_actions())
    elif algorithm in BRANCHES:
        world = light_dark.ContinuousLightDarkPOMDPDiscreteActions(**LIGHTDARK)
    else:
        world = light_dark.ContinuousLightDarkPOMDP(**LIGHTDARK)
        sampler = action_samplers.UnitCircleActionSampler()
    # Its `depth` is one less than our horizon, and it has rewards where we have costs.
    if algorithm in BRANCHES:
        planner = icvar_sparse_sampling.ICVaRSparseSampling(
            world, alpha=0.1, depth=2, branching_factor=BRANCHES[algorithm]
        )
    else:
        planner = SEARCHES[algorithm](
            name=algorithm,
            environment=world,
            discount_factor=world.discount_factor,
            max_immediate_cost=-float(min(world.reward_range)),
            min_immediate_cost=-float(max(world.reward_range)),
            action_sampler=sampler,
            alpha=0.1,
            delta=0.05,
            depth=9,
            n_simulations=2000,
            exploration_constant=1.0,
            min_visit_count_per_action=1,
            **dict(zip(("k_a", "alpha_a", "k_o", "alpha_o"), WIDENING[domain], strict=True)),
        )
    plan = functools.partial(
        planner.action, belief_factory.create_environment_belief(world, n_particles=20)
    )
    plan()  # Warm up.
    return plan


logging.disable()
np.random.seed(0)
answers, sys.stdout = sys.stdout, sys.stderr
for line in sys.stdin:
    plan = workload(*line.split())
    start = time.perf_counter()
    plan()
    print(time.perf_counter() - start, file=answers, flush=True)
