import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import countzoo as cz

FORMS = Path(__file__).with_name("forms")
"""Invented files, each in the layout of an agency's download."""


@contextmanager
def warned(*patterns):
    """Expect just these warnings, in order."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    messages = [str(warning.message) for warning in caught if warning.category is cz.FitWarning]
    assert len(messages) == len(patterns) and all(map(re.search, patterns, messages)), messages
