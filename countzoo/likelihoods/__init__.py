"""NumPyro distributions for use in any program. NumPyro loads when one is first used."""

from countzoo._lazy import lazy_exports

_HOMES = {
    "AR1": "ar1",
    "CompositePoisson": "composite",
    "LogPoisson": "poisson",
    "PolyaGamma": "polya_gamma",
    "SAR": "sar",
    "ZeroInflatedGamma": "zero_inflated_gamma",
    "ZeroInflatedNB": "zero_inflated_nb",
}
__all__ = list(_HOMES)
__getattr__ = lazy_exports(__name__, _HOMES)
