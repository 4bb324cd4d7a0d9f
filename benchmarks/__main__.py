"""Rerun the benchmarks of the named families, or of all, and rewrite their part of docs/benchmarks.md."""

import argparse
import platform
import re
from importlib import import_module, metadata
from pathlib import Path

from benchmarks.harness import Row, in_fresh_process
from benchmarks.pages import DOCS, FAMILIES, markdown_table, replace_section


def duration(seconds: float) -> str:
    return (
        f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s" if seconds < 999 else f"{seconds:.0f} s"
    )


def cells(row: Row) -> list[str]:
    ours, ratio = ["", "", ""], ""
    if row.ours is not None:
        memory = f"{row.ours.peak_gb:.2f} GB" if row.ours.peak_gb > 0 else ""
        ours = [duration(row.ours.cold), duration(row.ours.warm / row.per), memory]
        if row.peer_seconds is not None:
            factor = row.peer_seconds / (row.ours.warm / row.per)
            ratio = f"{float(f'{factor:.3g}'):,g}×" if factor >= 1 else f"**peer wins**, {1 / factor:.3g}×"
    peer = row.peer if row.peer_seconds is None else f"{row.peer}: {duration(row.peer_seconds)}"
    return [row.work, *ours, peer, ratio, row.remark]


def hardware() -> str:
    import jax
    import psutil

    from countzoo.inference.running.workers import cores

    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, {cores()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; "
        f"Python {platform.python_version()}, JAX {metadata.version('jax')} on {jax.local_devices()[0].device_kind}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    arguments = parser.parse_args()
    if set(arguments.families) - set(FAMILIES):
        parser.error(f"choose from {', '.join(FAMILIES)}")
    machine = in_fresh_process(import_module("benchmarks.__main__").hardware)
    for family in arguments.families or FAMILIES:
        module = import_module(f"benchmarks.{family}")
        header = ["Work", "Cold", "Warm", "Peak memory", "Peer", "Speed-up", "Remark"]
        table = markdown_table(header, [cells(row) for row in module.measure()])
        text = f"{module.METHOD.strip()}\n\n{table}\n\nMeasured on {machine}."
        print(text, end="\n\n", flush=True)
        if not arguments.print_only:
            replace_section(DOCS / "benchmarks.md", family, text)


if __name__ == "__main__":
    main()
