"""Samples held against a target. A ratio is taken within each round, and then its median."""

from dataclasses import dataclass
from statistics import median

from bench.load import Sample

Samples = dict[str, list[Sample]]


@dataclass
class Finding:
    work: str
    measure: str
    ratios: list[float]
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        """None where there is no target."""
        if self.at_least is not None:
            return median(self.ratios) >= self.at_least
        return None if self.at_most is None else median(self.ratios) <= self.at_most


def cpu_ratios(over: list[Sample], under: list[Sample]) -> list[float]:
    return [a.cpu / b.cpu for a, b in zip(over, under, strict=True)]


def added_ratios(with_it: list[Sample], without: list[Sample], unit: list[Sample]) -> list[float]:
    return [(a.cpu - b.cpu) / c.cpu for a, b, c in zip(with_it, without, unit, strict=True)]


def bend(sizes: tuple[int, int, int], megabytes: list[float]) -> float:
    """Memory at the largest size, over a straight line through the two smaller. 1 is linear."""
    (small, middle, large), (first, second, third) = sizes, megabytes
    slope = max(second - first, 0) / (middle - small)
    return third / (second + slope * (large - middle))
