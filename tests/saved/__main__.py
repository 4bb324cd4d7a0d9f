"""Keep a saved file of each kind under the present format, with what it predicts. Existing files are never replaced."""

import warnings
from pathlib import Path

from countzoo.results.archive import FORMAT_VERSION
from tests.families import FAMILIES, results

warnings.simplefilter("ignore")
folder = Path(__file__).with_name(f"format{FORMAT_VERSION}")
for family in FAMILIES:
    if not any(folder.glob(f"{family}_*")):
        for kind, result in results(family).items():
            result.save(folder / f"{family}_{kind}.countzoo")
            for name, table in (("predict", result.predict().head(12)), ("summary", result.summary())):
                table.select_dtypes("number").to_csv(folder / f"{family}_{kind}.{name}.csv", index=False)
