"""The real-time controller, and the client that drives a running one."""

from frim_gpu.rtc.remote.client import Client, connect

__all__ = ["Client", "connect"]
