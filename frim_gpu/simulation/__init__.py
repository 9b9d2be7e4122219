"""Closed-loop simulation, on an atmosphere and a sensor that share no model with the prior."""

from frim_gpu.simulation.atmosphere import Atmosphere, Layer
from frim_gpu.simulation.config import Config
from frim_gpu.simulation.embedding import Embedding, embed
from frim_gpu.simulation.loop import Result, simulate
from frim_gpu.simulation.science import Performance
from frim_gpu.simulation.sweeps import sweep

__all__ = [
    "Atmosphere",
    "Config",
    "Embedding",
    "Layer",
    "Performance",
    "Result",
    "embed",
    "simulate",
    "sweep",
]
