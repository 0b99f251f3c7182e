"""Joins the processes of one solve, by hand or under SLURM."""

import os
import re
from collections.abc import Mapping

import jax


def _tasks_on_this_node(variables: Mapping[str, str]) -> int:
    """SLURM writes the counts of a step's nodes like "2(x3),1"."""
    parts = re.findall(r"(\d+)(?:\(x(\d+)\))?", variables.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    counts = [int(count) for count, nodes in parts for _ in range(int(nodes or 1))]
    return counts[min(int(variables.get("SLURM_NODEID", 0)), len(counts) - 1)]


def own_gpus(variables: Mapping[str, str]) -> list[int] | None:
    """This SLURM task's GPUs, numbered among those that it sees. None leaves the choice to JAX.

    JAX takes the one GPU whose number is `SLURM_LOCALID`. That leaves a task's other GPUs idle,
    and names none at all where SLURM shows each task only its own.
    """
    seen = variables.get("CUDA_VISIBLE_DEVICES") or variables.get("ROCR_VISIBLE_DEVICES")
    if not seen or "SLURM_LOCALID" not in variables or "JAX_LOCAL_DEVICE_IDS" in variables:
        return None
    count, tasks = len(seen.split(",")), _tasks_on_this_node(variables)
    bound = count < int(variables.get("SLURM_GPUS_ON_NODE", 0))
    if bound or count < tasks or variables.get("SLURM_GPUS_PER_TASK", "").endswith(str(count)):
        return list(range(count))
    first = int(variables["SLURM_LOCALID"]) * (count // tasks)
    return list(range(first, first + count // tasks))


def join(coordinator: str | None, count: int | None, index: int | None) -> None:
    gpus = own_gpus(os.environ)
    jax.distributed.initialize(
        coordinator, count, index, gpus, coordinator_bind_address=coordinator
    )
