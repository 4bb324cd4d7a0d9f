"""Studies of the composite link model."""

from validation.composite import accuracy, bayes, intervals

STUDIES = {
    "paper": accuracy.paper,
    "fires": accuracy.fires,
    "deaths": accuracy.deaths,
    "coverage": intervals.coverage,
    "calibration": bayes.calibration,
    "mixing": bayes.mixing,
}
