"""What a bound is."""

from typing import NamedTuple


class ProvenBound(NamedTuple):
    """No policy has a higher `value`. It is computed, not simulated."""

    value: float
    method: str
