"""Objects in a notebook."""

from conftest import TIME, X, Y, fitted

import stilt_bayes as sb


def test_a_notebook_gets_tables_and_names_stay_text():
    runs = sb.Ensemble(X, Y, TIME, inputs=["<b>a</b>", "b"])
    emulator = sb.fit(runs, parameters=dict(fitted().parameters[["rho", "kappa", "zeta"]]))
    for found in (runs, emulator, sb.sensitivity(emulator, samples=64)):
        page = found._repr_html_()
        assert "&lt;b&gt;a" in page
        assert "<b>" not in page
    assert "<table" in page
