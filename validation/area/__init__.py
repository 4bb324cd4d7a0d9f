"""The area models: the thesis's simulation studies, the best predictors against NUTS, and calibration."""

from validation.area import calibration, exactness, survey, thesis

STUDIES = {
    "best_predictors": exactness.best_predictors,
    "chapter2": thesis.chapter2,
    "design_based": survey.design_based,
    "chapter3": thesis.chapter3,
    "chapter4": thesis.chapter4,
    "no_root": thesis.without_a_root,
    "chapter5": thesis.chapter5,
    "rho": thesis.rho_by_laplace,
    "coverage": calibration.coverage,
    "posterior": calibration.posterior,
}
