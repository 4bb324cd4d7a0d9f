"""A command never loses a user's file, and a folder holds one run."""

import os
from pathlib import Path

import pandas as pd
import pytest

import countzoo as cz
from countzoo.cli import main, run
from countzoo.cli.folder import MANIFEST, claimed
from countzoo.inference.optimisers.status import Status
from tests.families import FAMILIES

AREA = ["--formula", "deaths ~ nonwhite", "--area", "fips", "--exposure", "births"]


@pytest.fixture(autouse=True)
def sids(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = cz.load_example("nc_sids").assign(g=lambda table: table["fips"] % 3)
    table.to_csv("sids.csv", index=False)
    return table


def contents(folder="out"):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.is_file()}


def area(*options):
    return main(["area", "sids.csv", *AREA, "--out", "out", *options])


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
def test_no_input_is_replaced(sids, overwrite, capsys):
    for name in ("scenario.csv", "totals.csv"):
        sids.to_csv(name, index=False)
    os.symlink("totals.csv", "linked.csv")
    before = contents(".")
    for arguments in (["sids.csv", "--scenario", "scenario.csv", "--bootstrap", "9"], ["linked.csv", "--totals", "g"]):
        assert main(["area", *arguments, *AREA, "--out", ".", *overwrite]) == 2
        assert "which this command reads" in capsys.readouterr().err and contents(".") == before


def test_other_files_are_never_lost(capsys):
    Path("out").mkdir()
    for name in ("totals.csv", "residuals.png", "notes.txt"):
        Path("out", name).write_text(name)
    assert area("--totals", "g") == 2 and "already holds 'totals.csv'" in capsys.readouterr().err
    assert area() == 0 and contents()["residuals.png"] == b"residuals.png" and "residuals-countzoo.png" in contents()
    assert area("--totals", "g", "--overwrite") == 0 and len(pd.read_csv("out/totals.csv")) == 3
    assert {b"totals.csv", b"residuals.png", b"notes.txt"} <= set(contents().values())


@pytest.mark.parametrize("manifest", [True, False])
def test_overwrite_leaves_one_run(manifest):
    assert area("--xlsx", "--totals", "g", "--geometry", str(cz.load_example("nc_sids_map"))) == 0
    if not manifest:
        Path("out", MANIFEST).unlink()
    Path("out/scenario.csv").write_text("mine")
    assert area() == 2 and area("--overwrite") == 0
    assert main(["area", "sids.csv", *AREA, "--out", "fresh"]) == 0
    assert set(os.listdir("out")) == {*os.listdir("fresh"), "scenario.csv"}


def test_a_result_that_was_edited_or_is_read_stays(capsys):
    assert area("--totals", "g") == 0
    Path("out/totals.csv").write_text("edited")
    assert area("--overwrite") == 0 and contents()["totals.csv"] == b"edited"
    assert "'totals.csv' in out is not from this run" in capsys.readouterr().err


def test_a_failed_run_leaves_the_earlier_one_whole(monkeypatch, capsys):
    assert area("--xlsx") == 0
    before = contents()

    def interrupted(*_):
        raise KeyboardInterrupt

    rename = Path.rename
    with monkeypatch.context() as patch:
        patch.setattr(run, "_write_report", interrupted)
        assert area("--overwrite", "--area-effect", "none") == 130
    assert cz.load(Path(capsys.readouterr().err.split(" is in ")[1].split(".\n")[0], "result.countzoo")).status.usable
    with monkeypatch.context() as patch:
        patch.setattr(
            Path, "rename", lambda old, new: interrupted() if "new/report" in old.as_posix() else rename(old, new)
        )
        assert area("--overwrite", "--area-effect", "none") == 130
    with monkeypatch.context() as patch:
        patch.setattr(Status, "from_code", lambda code: Status.STEP_LIMIT)
        assert area("--overwrite") == 1
    assert contents() == before and sorted(os.listdir("out")) == sorted(before)


def test_a_second_run_at_the_same_time_is_refused(capsys):
    with claimed(Path("out"), [], False) as folder:
        assert area("--overwrite") == 2 and "Another run" in capsys.readouterr().err and folder.draft.exists()
    assert area() == 0


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("area", ["--totals", "countu"], "Did you mean 'county'"),
        ("area", ["--test", "rho_time"], "'rho_time' is not available"),
        ("area", ["--predict", "few.csv"], "no column"),
        ("area", ["--scenario", "few.csv"], "no column"),
        ("area", ["--scenario", "data.csv", "--fdr", "5"], "--fdr must lie"),
        ("area", ["--geometry", str(cz.load_example("nc_sids_map"))], "map has no"),
        ("area", ["--sample", "--sampler", "stan"], "'stan' is not available"),
        ("area", ["--sample", "--draws", "0"], "--draws must be"),
        ("area", ["--checkpoint", "few.csv"], "Cannot write to few.csv"),
        ("gamma", ["--threshold", "-1"], "threshold must be"),
        ("gamma", ["--predict", "few.csv"], "no column"),
        ("arma", ["--test", "ar2 = 0"], "not a set of linear equations"),
        ("arma", ["--backtest", "9999"], "No period from first"),
        ("arma", ["--backtest", "100", "--horizon", "0"], "horizon must be"),
        ("arma", ["--forecast", "3"], "A forecast needs"),
        ("composite", ["--by", "district"], "district"),
        ("synthesis", ["--sample", "--sampler", "numpyro"], "needs a generative prior"),
    ],
)
def test_options_are_checked_before_the_work(family, options, message, tmp_path, monkeypatch, capsys):
    Path("few.csv").write_text("a,b\n1,2\n")
    monkeypatch.setattr(getattr(cz, FAMILIES[family].model), "fit", lambda *_, **__: pytest.fail("The fit began."))
    assert main([*FAMILIES[family].arguments(tmp_path), "--bootstrap", "9", "--out", "new/out", *options]) == 2
    assert message in capsys.readouterr().err and not Path("new").exists()


def test_marks_for_zero_on_the_command_line():
    Path("wide.csv").write_text("area,2019,2020\na,,4\nb,-,7\nc,3,-2\nd,1,9\n")
    reading = ["--wide", "year", "n", "--as-zero", "", "--as-zero", "-", "--blank-negative", "n"]
    assert (
        main(
            [
                "area",
                "wide.csv",
                "--formula",
                "n ~ 1",
                "--area",
                "area",
                "--time",
                "year",
                "--area-effect",
                "none",
                *reading,
                "--out",
                "out",
            ]
        )
        == 0
    )
    assert pd.read_csv("out/predictions.csv")["mean"].tolist() == pytest.approx([24 / 7] * 8)
