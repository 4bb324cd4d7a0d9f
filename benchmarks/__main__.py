"""Rerun the benchmarks of the named sections, or all, and rewrite their part of docs/benchmarks.md."""

import argparse
import platform
import re
from importlib import import_module, metadata
from pathlib import Path

from benchmarks.harness import Row, in_fresh_process
from benchmarks.pages import DOCS, FAMILIES, markdown_table, replace_section

SECTIONS = ("first", "sampling", *FAMILIES, "scale")


def duration(seconds: float) -> str:
    return (
        f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s" if seconds < 999 else f"{seconds:.0f} s"
    )


def speed_up(peer: float, ours: float) -> str:
    factor = peer / ours
    return f"{float(f'{factor:.3g}'):,g}×" if factor >= 1 else f"**peer wins**, {1 / factor:.3g}×"


def cells(row: Row) -> list[str]:
    ours, peer, ratio = ["", "", ""], row.peer, ""
    if row.ours is not None:
        memory = f"{row.ours.peak_gb:.2f} GB" if row.ours.peak_gb > 0 else ""
        ours = [duration(row.ours.cold), duration(row.ours.warm / row.per) if row.ours.warm > 0 else "", memory]
    if row.ours is not None and row.peer_seconds is not None:
        peer += f": {duration(row.peer_seconds)}"
        ratio = speed_up(row.peer_seconds, row.ours.warm / row.per)
        if row.peer_cold is not None:
            peer += f" (cold {duration(row.peer_cold)})" * (row.peer_cold != row.peer_seconds)
            ratio = f"cold {speed_up(row.peer_cold, row.ours.cold)}; warm {ratio}"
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
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    arguments = parser.parse_args()
    if set(arguments.sections) - set(SECTIONS):
        parser.error(f"choose from {', '.join(SECTIONS)}")
    machine = in_fresh_process(import_module("benchmarks.__main__").hardware)
    for section in arguments.sections or SECTIONS:
        module = import_module(f"benchmarks.{section}")
        header = ["Work", "Cold", "Warm", "Peak memory", "Peer", "Speed-up", "Remark"]
        columns = zip(header, *map(cells, module.measure()), strict=True)
        header, *rows = zip(*(column for column in columns if any(column[1:])), strict=True)
        table = markdown_table(header, rows)
        text = f"{module.METHOD.strip()}\n\n{table}\n\nMeasured on {machine}."
        print(text, end="\n\n", flush=True)
        if not arguments.print_only:
            replace_section(DOCS / "benchmarks.md", section, text)


if __name__ == "__main__":
    main()
