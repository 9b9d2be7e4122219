"""Controllers in other packages' own units. Soapy's and SPECULA's are named in their YAML files."""

from frim_gpu.adapters.adapter import Adapter
from frim_gpu.adapters.hcipy import from_hcipy
from frim_gpu.adapters.oopao import from_oopao

__all__ = ["Adapter", "from_hcipy", "from_oopao"]
