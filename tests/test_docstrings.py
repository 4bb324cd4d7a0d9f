"""Every public docstring has an example, which gives what it shows."""

import doctest
import re

import pytest

from docs.public import public_docstrings

DOCSTRINGS = {name: own.__doc__ for members in public_docstrings().values() for name, own in members.items()}


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_it_stands_alone(name):
    assert ">>> " in DOCSTRINGS[name]
    assert not re.search(r"\(\d\.\d+\.\d+|Algorithms? [\dA-Z]", DOCSTRINGS[name])


# The examples' chains are too short to mix.
@pytest.mark.filterwarnings("ignore::countzoo.errors.FitWarning")
@pytest.mark.slow
@pytest.mark.parametrize("name", DOCSTRINGS)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {}, name, None, None)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
