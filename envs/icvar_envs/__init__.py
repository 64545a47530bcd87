"""Benchmark POMDPs for icvar-jax, written against its public API."""

from icvar_envs.collision_avoidance import CollisionAvoidance, EncounterState
from icvar_envs.docking import Docking, DockingState
from icvar_envs.fatigue import Fatigue
from icvar_envs.gymnax_model import from_gymnax
from icvar_envs.lasertag import LaserTag, LaserTagState
from icvar_envs.lightdark import DiscreteLightDark, LightDark, LightDarkState
from icvar_envs.lightdark_line import IntegerLightDark, LightDark1D, LineState
from icvar_envs.plant import Plant
from icvar_envs.rocksample import RockSample, RockSampleState
from icvar_envs.rocksample_tables import TabularRockSample
from icvar_envs.tiger import Tiger
from icvar_envs.vdp_tag import VDPTag, VDPTagState

__all__ = [
    "CollisionAvoidance",
    "DiscreteLightDark",
    "Docking",
    "DockingState",
    "EncounterState",
    "Fatigue",
    "IntegerLightDark",
    "LaserTag",
    "LaserTagState",
    "LightDark",
    "LightDark1D",
    "LightDarkState",
    "LineState",
    "Plant",
    "RockSample",
    "RockSampleState",
    "TabularRockSample",
    "Tiger",
    "VDPTag",
    "VDPTagState",
    "from_gymnax",
]
