"""The same verbs on all five families, from Python and from the shell, and files saved by earlier releases."""

import html
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.cli import main
from tests.families import FAMILIES, ODD_NAMES, results

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size|divergences)")
COLUMN_ARGUMENTS = {"area", "time", "exposure", "group", "zero_group", "by", "count", "unit", "cell", "coords"}
COLUMN_ARGUMENTS |= {"period", "covariates", "share", "cell_size", "since", "series", "covariate", "population"}
SAVED = sorted(Path(__file__).with_name("saved").glob("*/*.countzoo"))


@pytest.fixture(scope="module", params=FAMILIES)
def family(request):
    return FAMILIES[request.param], results(request.param)


def test_the_same_verbs_work(family):
    fit, boot, post = (family[1][kind] for kind in ("fit", "bootstrap", "posterior"))
    model, names = fit.model, list(fit.params.index)
    assert fit.status in ("converged", "boundary") and fit.method == model.methods[0] and callable(model.program)
    assert list(fit.se.index) == list(fit.cov.columns) == list(boot.params.columns) == names
    assert set(names) <= set(post.idata.posterior.data_vars) and set(names) <= set(post.summary().index)
    assert fit.aic == pytest.approx(2 * fit.dof - 2 * fit.loglik) and np.isfinite([fit.loglik, fit.bic]).all()
    assert fit.residuals().notna().sum() == model.n_observed

    predicted, errors = fit.predict(), boot.predict()
    kept = predicted.columns.drop(["lower", "upper"], errors="ignore")
    pd.testing.assert_frame_equal(errors[kept], predicted[kept])
    known = predicted["mean"].notna()
    assert (errors["mse"][known] >= 0).all() and (errors["lower"] <= errors["upper"])[known].all() and "rrmse" in errors
    assert len(boot.status) == 70 and post.predict().index.equals(predicted.index)
    assert np.corrcoef(post.predict()["mean"][known], predicted["mean"][known])[0, 1] > 0.9

    simulated = model.simulate(fit.params, seed=1)
    assert simulated.equals(model.simulate(fit.params, seed=1)) and not simulated.equals(
        model.simulate(fit.params, seed=2)
    )
    assert simulated.shape == fit.simulate(seed=1).shape == next(iter(family[0].tables.values())).shape
    with pytest.raises(cz.InputError, match=model.methods[0]):
        model.fit("magic")


@pytest.mark.parametrize("name", FAMILIES)
def test_values_in_place_of_a_column_name_are_refused(name):
    family = FAMILIES[name]
    table = next(iter(family.tables.values()))
    arguments = set(inspect.signature(getattr(cz, family.model)).parameters) & COLUMN_ARGUMENTS
    assert len(arguments) >= 3
    for argument in arguments:
        for wrong in (table.iloc[:, 1], np.ones(len(table)), table, 1.5):
            with pytest.raises(cz.InputError, match=f"{argument} must (be the )?name"):
                family.build(**{argument: wrong})


def test_arguments_of_the_wrong_kind_are_refused(family, tmp_path):
    fit = family[1]["fit"]
    for call, message in (
        (lambda: fit.model.simulate(fit.params.tolist()), "mapping or Series"),
        (lambda: fit.model.simulate(dict.fromkeys(fit.params.index, "one")), "single number"),
        (lambda: fit.model.sample(priors=[1]), "map names"),
        (lambda: fit.save(None), "path"),
        (lambda: fit.bootstrap(5, checkpoint=True), "path"),
        (lambda: cz.load(fit), "path"),
        (lambda: cz.read_table(fit.predict()), "path"),
        (lambda: cz.export_table(fit, tmp_path / "fit.csv"), "summary"),
    ):
        with pytest.raises(cz.InputError, match=message):
            call()


def test_results_save_and_load_whole(family, tmp_path):
    for kind, result in family[1].items():
        result.save(tmp_path / kind)
        loaded = cz.load(tmp_path / kind)
        assert type(loaded) is type(result) and repr(loaded) == repr(result)
        pd.testing.assert_frame_equal(loaded.predict(), result.predict())
    again = cz.load(tmp_path / "fit").bootstrap(70, seed=1)
    pd.testing.assert_frame_equal(again.predict(), family[1]["bootstrap"].predict())


def test_every_result_checks_itself(family):
    for result in family[1].values():
        checks = result.check(seed=1)
        assert list(checks) == ["observed", "expected", "p_value", "ok", "advice"] and "dispersion" in checks.index
        assert checks["p_value"].between(0.002, 1).all() and (checks["ok"] == (checks["advice"] == "")).all()


def test_reports_stand_alone_and_keep_text_as_text(family, tmp_path):
    for kind, result in family[1].items():
        if kind != "fit":
            cz.report(result, tmp_path / "report.html")
            page = (tmp_path / "report.html").read_text("utf-8")
            assert "data:image/png" in page and not re.search(r"<script|<b>|(src|href)=\"(?!data:)", page)
            assert (html.escape(ODD_NAMES[0]) in page) == result.predict().isin(ODD_NAMES).any(axis=None)
        assert "<table" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_the_command_gives_what_python_gives(family, tmp_path, capsys):
    arguments = [*family[0].arguments(tmp_path), "--out", str(tmp_path / "out")]
    assert main([*arguments, "--bootstrap", "70", "--seed", "1", "--xlsx"]) == 0
    boot = family[1]["bootstrap"]
    assert boot.fit.model.title in capsys.readouterr().out
    params = pd.read_csv(tmp_path / "out" / "params.csv", index_col="parameter")
    np.testing.assert_allclose(params[["estimate", "se"]], boot.summary()[["estimate", "se"]], rtol=1e-6)
    for name in ("predictions.csv", "predictions.xlsx"):
        np.testing.assert_allclose(cz.read_table(tmp_path / "out" / name)["mean"], boot.predict()["mean"], rtol=1e-6)
    assert cz.load(tmp_path / "out" / "result.countzoo").seed == 1 and (tmp_path / "out" / "report.html").exists()

    response = family[0].options.get("count") or family[0].options["formula"].split()[0]
    mistyped = [re.sub(rf"^{response}\b", f"{response}z", word) for word in arguments]
    missing = [arguments[0], "absent.csv", *arguments[2:], "--overwrite"]
    for wrong, message in (
        (arguments, "--overwrite"),
        ([*mistyped, "--overwrite"], f"Did you mean '{response}'"),
        (missing, "no file 'absent.csv'"),
        ([*arguments, "--bootstrap", "many"], "many"),
    ):
        assert main(wrong) == 2
        error = capsys.readouterr().err
        assert message in error and "Traceback" not in error
    assert (
        main([family[0].command, "--help"]) == 0 and f"Example: countzoo {family[0].command}" in capsys.readouterr().out
    )


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_from_earlier_releases_open(path):
    result = cz.load(path)
    for name, table in (("predict", result.predict().head(12)), ("summary", result.summary())):
        expected = pd.read_csv(path.with_suffix(f".{name}.csv")).drop(
            columns=["ess_bulk", "ess_tail", "r_hat"], errors="ignore"
        )
        np.testing.assert_allclose(table[expected.columns].astype(float), expected, rtol=1e-6, atol=1e-12)
    if hasattr(result, "idata"):
        assert result.idata.posterior.sizes["chain"] == 2


def test_every_family_has_saved_files():
    kinds = {f"{family}_{kind}" for family in FAMILIES for kind in ("fit", "bootstrap", "posterior")}
    assert {path.stem for path in SAVED} >= kinds | {"synthesis_backtest"}


def test_demo_and_info(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "countzoo-demo").mkdir()
    assert main(["demo"]) == 0 and main(["info"]) == 0
    printed = capsys.readouterr().out
    assert "sd_area" in printed and re.search(r"devices\s+\w+", printed)
    assert (tmp_path / "countzoo-demo-2" / "maps.png").exists()
    assert pd.read_csv(tmp_path / "countzoo-demo-2" / "predictions.csv")["rrmse"].between(0.1, 0.4).all()
