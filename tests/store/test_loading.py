"""Files of every released format open, and others are refused."""

import json
import pickle
import shutil

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT, quietly
from samples import study
from samples.answers import answers

import stilt_bayes as sb

SAMPLES = {
    f"{path.parent.name}/{name}": wanted
    for path in sorted(ROOT.glob("tests/samples/format*/answers.json"))
    for name, wanted in json.loads(path.read_text()).items()
}
# This file holds no held-out errors, and the mixture's refits find them by a short run of NUTS, which
# rounding sends another way. The release that wrote it differs from itself by up to 70% at a point,
# between processors. So only their overall size is compared, and mixture_with_errors.nc pins the rest.
UNDETERMINED = {("format2/mixture.nc", f".held_out.{name}") for name in ("std", "lower", "upper")}


def is_costly(name):
    """Whether it needs programs that no quick test compiles."""
    kinds = "mixture", "levels", "viewed", "joint_", "two_series", "counts", "bounds"
    return any(kind in name for kind in kinds)


def check_answers(found, name):
    wanted, given = SAMPLES[name], answers(found, int(name.split("/")[0].removeprefix("format")))
    assert list(given) == list(wanted)
    for key, answer in wanted.items():
        assert given[key]["dims"] == answer["dims"], key
        if (name, key) not in UNDETERMINED:
            values = given[key]["values"]
            np.testing.assert_allclose(values, answer["values"], 1e-6, 1e-9, err_msg=key)
        elif key.endswith("std"):
            assert abs(np.log(given[key]["values"] / answer["values"]).mean()) < 0.25


def test_every_sample_has_its_answers():
    files = ROOT.glob("tests/samples/format*/*")
    assert {f"{p.parent.name}/{p.name}" for p in files if p.suffix != ".json"} == set(SAMPLES)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * is_costly(name)) for name in SAMPLES]
)
def test_files_of_every_format_answer_as_they_did(name):
    found = sb.load(ROOT / "tests" / "samples" / name)
    check_answers(found, name)
    assert str(found)


@pytest.mark.parametrize("kind", ["calibration", "history_match", "propagation", "adaptive"])
def test_an_old_file_that_is_saved_again_answers_the_same(kind, tmp_path):
    name = f"format1/{kind}.nc"
    sb.load(ROOT / "tests" / "samples" / name).save(tmp_path / "again.nc")
    check_answers(pickle.loads(pickle.dumps(sb.load(tmp_path / "again.nc"))), name)


@pytest.mark.parametrize("sample", sorted(ROOT.glob("tests/samples/study?")), ids=lambda p: p.name)
def test_a_studys_folder_of_every_format_opens_and_goes_on(sample, tmp_path):
    def stored():
        return {path.name: path.read_bytes() for path in folder.glob("results/[0-9]*")}

    folder = shutil.copytree(sample, tmp_path / "study")
    before, rounds = stored(), pd.read_csv(sample / "rounds.csv")
    with quietly():
        opened = study.run(folder)
        assert stored() == before
        assert opened.calibration.samples.equals(sb.load(sample / "calibration.nc").samples)
        np.testing.assert_allclose(opened.rounds["emulator_share"], rounds["emulator_share"])
        assert len(opened.failures) == sum(name.endswith(".failed") for name in before) > 0
        longer = study.run(folder, runs=14)
    assert before.items() < stored().items()
    assert list(longer.rounds["runs"]) == [*rounds["runs"], 14]
    assert longer.calibration.best["a"] == pytest.approx(0.4, abs=0.01)


def test_other_files_are_refused(emulator, tmp_path):
    emulator.save(path := tmp_path / "e.nc")
    whole = path.read_bytes()
    with pytest.raises(sb.InputError, match="load"):
        sb.read_ensemble(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["stilt_bayes_format"] = 99
    with pytest.raises(sb.InputError, match="newer.*Upgrade"):
        sb.load(path)
    for content in (
        b"",
        whole[: len(whole) // 2],
        b"a,b\n1,2\n",
        xr.Dataset({"a": 1}).to_netcdf(engine="h5netcdf"),
    ):
        path.write_bytes(content)
        with pytest.raises(sb.InputError, match="not saved by stilt_bayes, or is damaged"):
            sb.load(path)
