"""Data that may not be redistributed. Whatever needs them is skipped where they are absent."""

import os
from pathlib import Path


def external_path(name: str) -> Path | None:
    default = Path(__file__).parents[2] / "shared" / "cases" / "external"
    path = Path(os.environ.get("COUNTZOO_EXTERNAL_DATA", default)) / name
    return path if path.exists() else None
