"""Priors as text, for a result's settings. This needs no NumPyro."""

from collections.abc import Mapping
from typing import Any


def priors_in_words(priors: Mapping[str, Any]) -> dict[str, str]:
    def arguments(prior: Any) -> str:
        return ", ".join(f"{name}={getattr(prior, name)}" for name in prior.arg_constraints if hasattr(prior, name))

    return {name: f"{type(prior).__name__}({arguments(prior)})" for name, prior in priors.items()}
