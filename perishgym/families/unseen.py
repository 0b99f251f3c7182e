"""Named settings of a family's `varying` instance: two inside its ranges, and two outside."""

from typing import Any

from perishgym.models.varying import with_settings

NAMES = "unseen-inside1", "unseen-inside2", "unseen-outside1", "unseen-outside2"
# For the mean demand and each cost in turn: where it lies, with 0 and 1 the ends of its range.
_PLACES = (
    (0.25, 0.8, 0.3, 0.6),
    (0.7, 0.2, 0.75, 0.35),
    (-0.25, 1.3, 0.5, -0.1),
    (1.25, -0.1, 1.4, 1.2),
)


def unseen_instances(varying: dict[str, Any]) -> dict[str, dict[str, Any]]:
    fixed, instances = {name: value for name, value in varying.items() if name != "vary"}, {}
    for instance, places in zip(NAMES, _PLACES, strict=True):
        ranges = zip(varying["vary"].items(), places, strict=False)
        settings = {name: round(low + (high - low) * at, 6) for (name, (low, high)), at in ranges}
        instances[instance] = with_settings(fixed, settings)
    return instances
