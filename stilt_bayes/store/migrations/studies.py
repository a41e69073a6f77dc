"""A study's folder of format 3, whose runs had no seeds and whose failures were never tested."""

from collections.abc import Callable
from typing import Any


def state(saved: dict[str, Any], seed_of: Callable[[int, int], int]) -> dict[str, Any]:
    """What `study.json` holds today. The failures that a round has counted stay as they are."""
    if saved["format"] > 3:
        return saved
    analysed = max((row["runs"] for row in saved["rounds"]), default=0)
    return saved | {
        "format": 4,
        "planned": [run | {"seed": seed_of(0, run["run"])} for run in saved["planned"]],
        "failed": [run["run"] for run in saved["planned"][:analysed]],
        "in_outage": False,
        "rounds": [row | {"good": row["runs"] - row["failed"]} for row in saved["rounds"]],
    }


def simulator(saved: dict[str, Any]) -> dict[str, Any]:
    """What `simulator.json` holds today."""
    return {"written": []} | saved
