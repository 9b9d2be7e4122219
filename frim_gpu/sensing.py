"""A loop's sensors as its builder takes them: one on the axis, or several guide stars."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from frim_gpu.lenslet_array import Lenslets
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.tomography import GuideStar, Tomography
from frim_gpu.tomography.stars import check_fried
from frim_gpu.turbulence import VonKarman


@dataclass(frozen=True, eq=False)
class SensorSuite:
    """With no `stars`, the `sensor` gives the slopes too."""

    sensor: Lenslets  # The phase is on its nodes.
    turbulence: VonKarman
    noises: Sequence[Any]  # Each sensor's in one frame, or "auto". The stars' own are not read.
    stars: Sequence[GuideStar] = ()
    tomography: Mapping[str, Any] = field(default_factory=dict)  # Its layers and its directions.

    @property
    def sensors(self) -> list[Lenslets]:
        """The ones that give slopes."""
        return [star.sensor for star in self.stars] or [self.sensor]

    def solver(self, noises: Sequence[Any], **options: Any) -> Any:
        """Return a `Reconstructor` or a `Tomography` that assumes these noises."""
        if not self.stars:
            return Reconstructor(self.sensor, self.turbulence, noises[0], **options)
        if options.pop("tracking"):
            raise ValueError("tracking is for one sensor, and not for tomography")
        stars = [replace(star, noise=noise) for star, noise in zip(self.stars, noises, strict=True)]
        options = {**self.tomography, **options}
        return Tomography(stars, self.turbulence, sensor=check_fried(self.sensor), **options)
