"""A factor's members and its described rows as two circles, every area in proportion to its rows."""

from math import acos, pi, sin, sqrt
from typing import NamedTuple

from rulenmf.results.model import Factor
from rulenmf.results.plain_words import has_rule


class Circle(NamedTuple):
    """Its centre is at (x, 0)."""

    x: float
    radius: float


class Overlap(NamedTuple):
    """The larger circle has radius 1, and the pair is centred on 0."""

    factor: Factor
    both: int
    members: Circle
    described: Circle


def overlap_of(factor: Factor) -> Overlap | None:
    """None for a factor that has no description."""
    if not has_rule(factor) or factor.described is None or factor.undescribed_members is None:
        return None
    both, most = factor.size - factor.undescribed_members.count, max(factor.size, factor.described, 1)
    a, b = sqrt(factor.size / most), sqrt(factor.described / most)
    if both == 0:
        distance = a + b
    elif both == min(factor.size, factor.described):
        distance = abs(a - b)
    else:
        distance = _distance(a, b, pi * both / most)
    left = (a - distance - b) / 2
    return Overlap(factor, both, Circle(left, a), Circle(left + distance, b))


def _distance(a: float, b: float, shared: float) -> float:
    """By bisection, which spares a small job the import of SciPy's optimizers."""
    near, far = abs(a - b), a + b
    for _ in range(30):
        middle = (near + far) / 2
        near, far = (middle, far) if _shared_area(a, b, middle) > shared else (near, middle)
    return near


def _shared_area(a: float, b: float, distance: float) -> float:
    if distance <= abs(a - b):
        return pi * min(a, b) ** 2

    def segment(own: float, other: float) -> float:
        cosine = (distance**2 + own**2 - other**2) / (2 * distance * own)
        angle = 2 * acos(max(-1, min(1, cosine)))
        return own**2 * (angle - sin(angle)) / 2

    return segment(a, b) + segment(b, a)
