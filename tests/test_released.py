"""A program written against a release keeps working: its names, signatures and flags are pinned."""

import json
import subprocess
import sys

import pytest
from conftest import ROOT
from samples.make_interface import commands, form, objects, signature

import stilt_bayes as sb

RELEASES = sorted((ROOT / "tests" / "samples" / "interface").glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope="module")
def handed_out():
    return objects()


def breaks(released, current):
    """The parameters that a call written against the release would trip over."""
    positional = [text for text in released if text.startswith("POSITIONAL")]
    moved = [text for i, text in enumerate(positional) if current[i : i + 1] != [text]]
    lost = [text for text in released if text not in current]
    added = [text for text in current if text not in released]
    required = [text for text in added if "=" not in text and not text.startswith("VAR_")]
    return moved + lost + required


def test_a_break_of_a_signature_is_noticed():
    released = signature(lambda a, b=1, *, c=2: None)
    assert not breaks(released, signature(lambda a, b=1, d=3, *, c=2, **more: None))
    assert breaks(released, signature(lambda a, d=3, b=1, *, c=2: None))
    assert breaks(released, signature(lambda a, b=1, *, c=3: None))
    assert breaks(released, signature(lambda a, b=1, *, c=2, d: None))


def test_names_and_signatures(release, handed_out):
    modules = {"sb": sb, "compat": sb.compat, "datasets": sb.datasets, "plots": sb.plots}
    owners = modules | handed_out
    for owner, names in release["names"].items():
        if owner in modules:
            assert set(names) <= set(modules[owner].__all__)
        for name, released in names.items():
            current = signature(getattr(owners[owner], name))
            assert (current is None) == (released is None), (owner, name)
            assert not breaks(released or [], current or []), (owner, name)


def test_results_keep_their_types_and_dimensions(handed_out):
    released = [json.loads(path.read_text()).get("forms") for path in RELEASES]
    assert any(released)
    for forms in filter(None, released):
        for kind, attributes in forms.items():
            current = {name: form(getattr(handed_out[kind], name)) for name in attributes}
            assert current == attributes, kind


def test_errors_keep_their_bases():
    assert issubclass(sb.ExtrapolationError, sb.InputError)
    assert {sb.StiltBayesError, ValueError} <= set(sb.InputError.__mro__)
    assert {sb.StiltBayesError, RuntimeError} <= set(sb.FitError.__mro__)
    assert issubclass(sb.StiltBayesWarning, UserWarning)


def test_commands_and_flags(release):
    current = commands()
    for name, released in release["commands"].items():
        count = len(released["arguments"])
        assert current[name]["arguments"][:count] == released["arguments"], name
        assert not any("required=True" in text for text in current[name]["arguments"][count:])
        assert released["flags"].items() <= current[name]["flags"].items(), name


def test_importing_is_light_and_changes_nothing():
    code = """
import sys, stilt_bayes as sb, stilt_bayes.cli
assert not {"jax", "numpy", "matplotlib", "arviz"} & set(sys.modules)
assert sb.fit and "scipy.stats" not in sys.modules
assert all(hasattr(sb, name) for name in sb.__all__ if name not in ("plots", "report"))
import jax
assert not {"matplotlib", "arviz"} & set(sys.modules)
assert not jax.config.jax_enable_x64 and not jax.live_arrays()
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == ""
