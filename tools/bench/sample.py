# SPDX-License-Identifier: GPL-2.0
"""The result of running one row once."""

from dataclasses import dataclass


@dataclass
class Sample:
    """Times are by the wall clock. What a method cannot measure is None."""

    ios: int
    seconds: float
    median_us: float | None = None
    p99_us: float | None = None
    instructions: int | None = None

    @property
    def rate(self) -> float:
        return self.ios / self.seconds

    @property
    def cost(self) -> float | None:
        """Guest instructions per I/O."""
        return None if self.instructions is None else self.instructions / self.ios


@dataclass(frozen=True)
class Effort:
    """How long one run is, of how many the median is taken, and whether details are wanted."""

    seconds: float
    repeats: int
    profile: bool


class BenchError(Exception):
    """A measurement could not be made."""
