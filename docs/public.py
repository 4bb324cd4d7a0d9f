"""What has a public docstring. The site shows these, and the tests run their examples."""

import inspect
from importlib import import_module
from typing import Any

import countzoo as cz
from countzoo import likelihoods

_RESULTS = {
    "Area results": "area.fit.AreaFit area.bootstrap.AreaBootstrap area.posterior.AreaPosterior",
    "Hurdle results": "gamma.fit.GammaFit gamma.bootstrap.GammaBootstrap gamma.posterior.GammaPosterior",
    "ARMA results": "arma.fit.ARMAFit arma.many.ARMAFits arma.posterior.ARMAPosterior arma.backtest.ARMABacktest",
    "Composite link results": "composite.fit.CompositeFit composite.bootstrap.CompositeBootstrap "
    "composite.posterior.CompositePosterior",
    "Synthesis results": "synthesis.fit.SynthesisFit synthesis.posterior.SynthesisPosterior synthesis.pool.PoolFit "
    "synthesis.backtest.SynthesisBacktest",
}
# Other modules of the package call these, so they have no underscore.
_INTERNAL = set(
    "alarms announced averaging centre checked coefficient_draws driver_doubt forecast_table from_saved job law "  # noqa: SIM905
    "linear_variances measures occurring of own_paths replicates saved_state variant check_result description notes "
    "replaced warn_of_doubts".split()
)


def public_docstrings() -> dict[str, dict[str, Any]]:
    """By heading and name. A method that several classes share stands under the first."""
    seen: set[Any] = set()

    def methods(owner: type) -> dict[str, Any]:
        found = {}
        for name, member in inspect.getmembers(owner, inspect.isroutine):
            function = getattr(member, "__func__", member)
            if (
                not (name.startswith("_") or name in _INTERNAL or function in seen)
                and inspect.isfunction(function)
                and function.__doc__
            ):
                seen.add(function)
                found[f"{owner.__name__}.{name}"] = member
        return found

    exports = {name: getattr(cz, name) for name in sorted(cz.__all__) if not name.endswith(("Error", "Warning", "__"))}
    classes = {name: own for name, own in exports.items() if inspect.isclass(own)}
    public = {
        "Models": {
            key: member for name, own in classes.items() for key, member in ({name: own} | methods(own)).items()
        },
        "Functions": {name: own for name, own in exports.items() if name not in classes},
    }
    for heading, paths in _RESULTS.items():
        pairs = (f"countzoo.models.{path}".rsplit(".", 1) for path in paths.split())
        owners = [getattr(import_module(module), name) for module, name in pairs]
        public[heading] = {key: member for owner in owners for key, member in methods(owner).items()}
    return public | {
        "Distributions": {f"likelihoods.{name}": getattr(likelihoods, name) for name in likelihoods.__all__}
    }
