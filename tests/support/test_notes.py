"""Notes keep their kinds wherever they go."""

import pickle

from conftest import ROOT

import stilt_bayes as sb
from stilt_bayes.support.notes import Kind, Note, by_variable, kind_of, of_kind


def test_a_kind_follows_a_note_and_not_its_wording():
    notes = [Note("Anything.", Kind.LEFT_OUT), "Left out a sentence of no kind."]
    assert of_kind(pickle.loads(pickle.dumps(notes)), Kind.LEFT_OUT) == ["Anything."]
    gathered = by_variable(["a", "b", "c"], [notes, notes[:1], []])
    assert of_kind(gathered, Kind.LEFT_OUT) == ["a, b: Anything."]


def test_kinds_are_saved_and_old_files_gain_them(tmp_path):
    old = sb.load(ROOT / "tests" / "samples" / "format2" / "paired.nc")
    old.save(tmp_path / "e.nc")
    for emulator in (old, sb.load(tmp_path / "e.nc")):
        assert {Kind.BY_POSITION, Kind.LEFT_OUT} <= set(map(kind_of, emulator.ensemble.notes))
        assert "paired by position" in str(sb.cross_validate(emulator).warnings)
