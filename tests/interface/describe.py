"""The public interface as data. `python -m tests.interface.describe` records it for the installed version."""

import inspect
import json
import re
import warnings
from importlib import import_module
from pathlib import Path

import pandas as pd

import countzoo as cz
from countzoo.cli import build_app
from tests.families import FAMILIES

FOLDER = Path(__file__).parent
MODULES = [
    "countzoo",
    "countzoo.likelihoods",
    "countzoo.results.scores",
    *(f"countzoo.plots.{family}" for family in FAMILIES),
]
_KNOWN = " ".join(path.read_text("utf-8") for path in (*FOLDER.glob("*.json"), *FOLDER.parents[1].glob("docs/*.md")))
# These take long, write a file, or give a result that is described in its own right.
NOT_CALLED = {"bootstrap", "test", "save", "sample", "fit", "study", "search", "backtest", "of"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def members(subject):
    """Each public attribute's signature, or None if it is not a method."""
    owner = subject if inspect.isclass(subject) else type(subject)
    inherited = {name for base in owner.__mro__ if "countzoo" not in base.__module__ for name in dir(base)}
    names = [name for name in dir(subject) if not name.startswith("_") and name not in {*inherited, "of"}]
    # What the manual does not name is internal, unless a release has already recorded it.
    names = [name for name in names if re.search(rf"[`.\"]{name}\b", _KNOWN)]
    routines = [name for name in names if callable(getattr(owner, name, None))]
    return {name: signature(getattr(subject, name)) if name in routines else None for name in names}


def columns(result):
    """The columns of each table that a result gives without arguments."""
    found = {}
    for name, parameters in members(result).items():
        if name in NOT_CALLED or name == "idata" or any(p[2] is None for p in parameters or ()):
            continue
        try:
            value = getattr(result, name) if parameters is None else getattr(result, name)()
        except cz.InputError:
            continue
        if isinstance(value, pd.DataFrame) and value.shape[1] < 40:
            found[name] = [[*map(str, value.index.names)], [*map(str, value.columns)]]
        elif isinstance(value, pd.Series):
            found[name] = [[*map(str, value.index.names)], [str(value.name)]]
    return found


def results():
    saved = {path.stem: cz.load(path) for path in sorted((FOLDER.parent / "saved").glob("format1*/*.countzoo"))}
    return saved | {f"{family}_model": saved[f"{family}_fit"].model for family in FAMILIES}


def describe():
    calls, attributes = {}, {}
    for path in MODULES:
        module = import_module(path)
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == path]
        for name in (name for name in getattr(module, "__all__", own) if not name.startswith("_")):
            value = getattr(module, name)
            calls[f"{path}.{name}"] = None if name in ("InputError", "FitWarning") else signature(value)
    app = build_app()
    flags = {
        command: sorted(name for argument in app[command].assemble_argument_collection() for name in argument.names)
        for command in ("area", "gamma", "arma", "ungroup", "synthesis", "demo", "info")
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = results()
        for name, result in loaded.items():
            attributes[name] = list(members(result))
            calls |= {f"{name}.{member}": found for member, found in members(result).items() if found is not None}
        tables = {f"{name}.{verb}": found for name in loaded for verb, found in columns(loaded[name]).items()}
    return {"calls": calls, "attributes": attributes, "tables": tables, "flags": flags}


if __name__ == "__main__":
    lines = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in describe().items()
    ]
    with (FOLDER / f"{cz.__version__}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
