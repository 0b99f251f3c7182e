"""Named sets of instances."""

from perishgym.errors import InputError, check_name
from perishgym.models.identity import is_bundled
from perishgym.models.registry import families, find_family

Instance = tuple[str, str]

_CORE = {
    "LeadTime-v0": ("m2-exp1", "m3-exp6"),
    "YieldLoss-v0": ("m2-l1-y70", "m3-l2-y90"),
    "Substitution-v0": ("m2-exp1", "m2-exp2"),
    "Platelet-v0": ("m3-exp2", "adp-m5-endo-k10-w5"),
    "MixedIssuing-v0": ("m3-l1-cvr1.5-f0.5", "m4-l1-cvr1.5-f1"),
    "LostSales-v0": ("poisson-p9-l3", "geometric-p19-l3"),
    "RandomLeadTime-v0": ("exponential-r1-h1-b1", "exponential-r5-h1-b1"),
    "Pharma-v0": ("short-peak-m2-w2-b100", "short-proportional-m3-w4-b50"),
}

_BUNDLED = [name for name, family in families().items() if is_bundled(family)]

SUITES: dict[str, list[Instance]] = {
    "core": [(env, name) for env, names in _CORE.items() for name in names],
    "all": [
        (env, name)
        for env in dict.fromkeys([*_CORE, *_BUNDLED])
        for name in families()[env].instances
    ],
}
"""The `(family, instance)` pairs of each suite, by its name."""


def select(
    env: str | None = None, instance: str | None = None, suite: str = "all"
) -> list[Instance]:
    chosen = SUITES[check_name("suite", suite, SUITES)]
    if env is None:
        if instance is not None:
            raise InputError("An instance needs its family: name the environment too.")
        return chosen
    family = find_family(env)
    if instance is not None:
        check_name(f"instance of {family.name}", instance, family.instances)
    return [(e, name) for e, name in chosen if e == family.name and instance in (None, name)]
