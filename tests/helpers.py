import csv
from pathlib import Path

import gymnasium
import pytest

import perishgym  # noqa: F401

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
OPTIONAL_DATA = ROOT.parent / "shared" / "data"

SMALL = {
    "LeadTime-v0": {"lead_time": 2, "max_order": 5, "max_position": 11, "fixed_cost": 1},
    "YieldLoss-v0": {"shelf_life": 2, "max_order": 5, "yield_rate": 0.7},
    "Substitution-v0": {"demand_mean": (2, 1.5), "max_order": (4, 3)},
    "Platelet-v0": {"instance": "m3-exp2", "max_order": 8, "max_demand": 8},
    "MixedIssuing-v0": {"demand_mean": 2},
    "LostSales-v0": {},
    "RandomLeadTime-v0": {"demand_rate": 1.5},
    "Pharma-v0": {
        "instance": "short-peak-m2-w2-b100",
        "forecast": (1, 2, 4, 5, 5, 4, 3, 3, 1, 0),
        "batch_size": 2,
        "max_batches": 4,
        "batch_cost": (0, 2, 3),
        "max_yield_loss": 0.3,
    },
}
CONTINUOUS = [
    ("Pharma-v0", {"forecast": [30, 50, 60, 70, 50, 40, 20, 5], "lead_time": 2, "shelf_life": 3}),
    ("RandomLeadTime-v0", {"lead_time_law": "uniform"}),
]
CASES = [*SMALL.items(), *CONTINUOUS]

every_family = pytest.mark.parametrize(("name", "keywords"), SMALL.items(), ids=list(SMALL))
every_case = pytest.mark.parametrize(
    ("name", "keywords"), CASES, ids=[*SMALL, "Pharma-fractional", "RandomLeadTime-uniform"]
)


def make(name, **keywords):
    return gymnasium.make(f"perishgym/{name}", **keywords)


def make_vec(name, num_envs, **keywords):
    return gymnasium.make_vec(f"perishgym/{name}", num_envs, **keywords)


def optional_file(name):
    if not (OPTIONAL_DATA / name).exists():
        pytest.skip(f"the optional data file {name} is absent")
    return OPTIONAL_DATA / name


def optional_rows(name):
    with optional_file(name).open() as file:
        return list(csv.DictReader(file))


def large(*values):
    return pytest.param(*values, marks=pytest.mark.reproduce)
