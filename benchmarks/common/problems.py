"""The scoreboard's problems."""

from typing import NamedTuple

import icvar_jax as icvar
from benchmarks.common import control_models as control
from benchmarks.common.user_models import Dam, Pumps, Rover, Wreck
from icvar_envs import (
    CollisionAvoidance,
    DiscreteLightDark,
    Docking,
    IntegerLightDark,
    LaserTag,
    LightDark,
    LightDark1D,
    RockSample,
    VDPTag,
)

SCENARIO = DiscreteLightDark(start=(1, 5), discount=0.95, hit_probability=0.03, hit_cost=100)


class Problem(NamedTuple):
    model: icvar.Model
    num_steps: int | None
    num_episodes: int  # for each key; with 0, those of the certificate
    is_reward: bool = False


PROBLEMS = {
    "IntegerLightDark": Problem(IntegerLightDark(), None, 1000, is_reward=True),
    "LightDark1D": Problem(LightDark1D(), None, 3000, is_reward=True),
    "RockSample(7,8)": Problem(RockSample(), None, 500, is_reward=True),
    "RockSample(11,11)": Problem(RockSample(11, 11), None, 200, is_reward=True),
    "LaserTag": Problem(LaserTag(), 25, 3000),
    "scenario": Problem(SCENARIO, 25, 16000),
    "Rover": Problem(Rover(), 60, 1000),
    "Dam": Problem(Dam(), 60, 1000),
    "Wreck": Problem(Wreck(), None, 500, is_reward=True),
    "Pumps": Problem(Pumps(), 40, 300),
}

CHANCE, CLIFF = (LightDark1D(variant=name) for name in ("chance", "cliff"))
REQUIREMENTS = {
    "chance": (Problem(CHANCE, None, 0, is_reward=True), {"limits": {"failure": 0.01}}),
    "CollisionAvoidance": (Problem(CollisionAvoidance(), None, 0), {"limits": {"collision": 0.01}}),
    "cliff": (Problem(CLIFF, None, 0, is_reward=True), {"limits": {"cliff": icvar.Budget(0.1)}}),
    "least CVaR": (Problem(SCENARIO, 25, 40_000), {"minimize": "cvar"}),
}

# Each is made when it is needed, since gymnax needs an older JAX. With it go its limits and a rule.
CONTROL = {
    "Docking": lambda: (Problem(Docking(), 40, 4000), {"crash": 0.01}, control.dock),
    "VDPTag": lambda: (Problem(VDPTag(), None, 3000, is_reward=True), None, None),
    "Regulator": lambda: (Problem(control.Regulator(), None, 1000), None, control.regulate),
    "Lamp": lambda: (Problem(control.Lamp(), 20, 2000), None, control.go_by_the_lamp),
    "LightDark": lambda: (Problem(LightDark(discount=0.95), 25, 4000), None, control.go_round),
    "Pendulum": lambda: (Problem(control.pendulum(), 200, 100), None, control.swing_up),
    "Infusion": lambda: (Problem(control.Infusion(), 48, 2000), None, control.titrate),
    "Ferry": lambda: (Problem(control.Ferry(), 80, 2000), None, control.crab),
}
