"""Timings beside peers. `python -m benchmarks` reruns them and rewrites docs/benchmarks.md."""
