"""R stilt's functions."""

import dense
import numpy as np
import pytest

import stilt_bayes as sb
from stilt_bayes import compat

THETA, TIME = np.arange(21.0), np.arange(11.0)
MPARS = {"par": THETA[None], "parnames": ["theta"], "parunits": ["1"]}
MOUTPUT = {
    "t": TIME,
    "tunits": "Year",
    "out": np.outer((1 + TIME) ** 2, np.sin(THETA)),
    "outname": "y",
    "outunits": "m",
}


@pytest.fixture
def emul():
    return compat.emulator(MPARS, MOUTPUT, False, True, 100, 100)


def test_the_papers_first_example(emul):
    assert emul.log_likelihood == pytest.approx(-464.4824, abs=1e-4)
    assert (emul.n, emul.p, emul["X.mat"].shape, emul.Y_mat[21, 0]) == (
        11,
        21,
        (231, 2),
        MOUTPUT["out"][1, 0],
    )
    np.testing.assert_allclose(emul.vecC, emul.Y_mat - emul.X_mat @ emul.beta_vec[:, None])
    np.testing.assert_allclose(
        emul.Sigma_mats.Sigma_theta_mat @ emul.Sigma_theta_inv_mat, np.eye(21), atol=1e-8
    )
    at_run = compat.emul_predict(emul, 8)
    np.testing.assert_array_equal(at_run.mean[:, 0], MOUTPUT["out"][:, 8])
    assert not at_run.covariance.any()
    with pytest.raises(sb.ExtrapolationError, match="theta"):
        compat.predict(emul, 21)


def test_changed_fields_take_effect_and_a_plain_dict_serves(emul):
    before = compat.predict(emul, 2.5)
    emul.kappa, emul.zeta = 4 * emul.kappa, 4 * emul.zeta
    for form in (emul, dict(emul)):
        np.testing.assert_allclose(
            compat.predict(form, 2.5).covariance, 4 * before.covariance, rtol=1e-6
        )


def test_validation_counts_from_one_and_skips_the_ends(emul):
    found = compat.test_csv(emul, 2, True, test_runind=[1, 9])
    assert np.isnan(found.emul_out_test[0]).all()
    assert found.coverage == 1
    np.testing.assert_array_equal(found.model_out_test[1], MOUTPUT["out"][:, 8])
    seeded = [compat.test_csv(emul, 2, False, 3, make_plot=False).test_runind for _ in range(2)]
    np.testing.assert_array_equal(*seeded)
    assert compat.test_all(emul, 9).skipped == [0, 20]
    for arguments in ((11, False), (1, False, None, [0]), (2, False, None, [5, 3])):
        with pytest.raises(sb.InputError):
            compat.test_csv(emul, *arguments)


def test_sep_cov_and_the_surface(runs):
    x = runs.design.values
    found = compat.sep_cov(x, 5 * TIME, 0.9, 100, [3, 4], 2)
    np.testing.assert_allclose(found.Sigma_t_mat[0, 1], 0.9**5 / 0.19)
    np.testing.assert_allclose(
        found.Sigma_theta_mat, dense.between(x, x, {"kappa": 100, "phi": [3, 4]}) + 2 * np.eye(20)
    )
    emul = compat.emulator(
        {"par": x.T},
        {"t": runs.output["time"], "out": runs.output.T},
        [True, True],
        True,
        1,
        1,
        None,
        True,
    )
    assert (
        compat.rsurface_plot(emul, [2, 1], [None, None], 12, 4, 4, [3, 9]).get_xlabel()
        == "Parameter 2"
    )


def test_a_free_trend_stays_in_rs_box():
    out = MOUTPUT["out"] - MOUTPUT["out"].mean() + 0.01
    emul = compat.emulator(MPARS, MOUTPUT | {"out": out}, False, False, 100, 100, fix_betas=False)
    assert abs(emul.beta_vec[0]) == pytest.approx(0.1, rel=1e-6)
