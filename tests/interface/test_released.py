"""A program written against any release keeps working. Each release's record is never rewritten."""

import json

import pytest

from tests.interface.describe import FOLDER, describe

pytestmark = pytest.mark.slow

RECORDS = sorted(FOLDER.glob("*.json"))


@pytest.fixture(scope="module")
def now():
    return describe()


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks_call(old, new):
    """Whether a call that suits the old parameters could fail, or mean something else."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name or (default is not None and by_name[name][2] != default):
            return True
        if kind != "KEYWORD_ONLY" and by_name[name][:2] != (place, kind):
            return True
    added = [parameter for parameter in new if parameter[0] not in {name for name, _, _ in old}]
    return any(default is None and not kind.startswith("VAR") for _, kind, default in added)


def test_modules_functions_and_arguments(released, now):
    assert [name for name in released["calls"] if name not in now["calls"]] == []
    assert [name for name, old in released["calls"].items() if old and breaks_call(old, now["calls"][name])] == []


@pytest.mark.parametrize("part", ["attributes", "flags"])
def test_attributes_and_flags(released, now, part):
    assert [
        (owner, name) for owner, old in released[part].items() for name in old if name not in now[part][owner]
    ] == []


def test_tables_keep_their_index_and_columns(released, now):
    for name, (index, columns) in released["tables"].items():
        assert now["tables"][name][0] == index and now["tables"][name][1][: len(columns)] == columns, name
