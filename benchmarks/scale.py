"""A country of small areas."""

from collections.abc import Callable
from typing import Any

from benchmarks.area import converged_prediction
from benchmarks.designs import THESIS_PARAMS, planar_graph, thesis_model
from benchmarks.harness import Row, in_fresh_process, timed

METHOD = """
Building the model, the fit and the best predictions, for 10 periods with AR(1) effects. The data are simulated from the
model, on the thesis's design with a random planar map. Cases of 30,000 areas and more run once, with compilation.
"""
_SHAPES = {"bym2": {"share_space": 0.6}, "sar": {"rho_space": 0.5}}


def _simulated(areas: int, kind: str) -> tuple[Any, dict[str, Any]]:
    model = thesis_model(areas, 10, kind, "ar1", planar_graph(areas))
    return type(model), {
        **model.arguments,
        "data": model.simulate(THESIS_PARAMS | _SHAPES[kind] | {"rho_time": 0.4}, seed=1),
    }


def fitting(build: Any, arguments: dict[str, Any]) -> Callable[[], Any]:
    return lambda: converged_prediction(build(**arguments))


def measure() -> list[Row]:
    rows = []
    for kind, sizes in (("bym2", (3000, 30_000, 85_000)), ("sar", (3000, 30_000))):
        timings = [
            timed(fitting, *in_fresh_process(_simulated, size, kind), repeats=int(size == 3000)) for size in sizes
        ]
        for size, timing in zip(sizes, timings, strict=True):
            cold, warm = (timing.cold / small for small in timings[0][:2])
            remark = f"{cold:.1f} times the cold time of 3,000, and {warm:.0f} times the warm"
            once = timing if size == 3000 else timing._replace(warm=float("nan"))
            rows.append(Row(f"{kind.upper()}, {size:,} areas", once, remark=remark * (size > 3000)))
    return rows
