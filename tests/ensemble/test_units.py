"""Units mean what UDUNITS' database says, and modellers' spellings are understood."""

from pathlib import Path
from xml.etree import ElementTree

import cf_units
import numpy as np
import pytest

from stilt_bayes.ensemble.labels.units import conversion, converted


def definitions():
    """Each name and symbol in the database, with the text that defines it."""
    folder = Path(cf_units.config.get_xml_path().decode()).parent
    for path in sorted(folder.glob("udunits2-*.xml")):
        for unit in ElementTree.parse(path).iter("unit"):
            names = [
                x.text.strip() for x in unit.iter() if x.tag in ("singular", "plural", "symbol")
            ]
            yield from ((name, unit.findtext("def", names[0]).strip()) for name in names)


def test_every_name_in_the_database_is_what_its_definition_says():
    wrong, names = {}, dict(definitions())
    assert len(names) > 500
    for name, definition in names.items():
        if (ours := conversion(name, f"({definition})")) != pytest.approx((1, 0), abs=1e-9):
            wrong[name] = ours
    assert list(wrong) == ["astronomical_unit_BIPM_2006"]
    with pytest.raises(ValueError, match="parse"):  # so UDUNITS cannot read it either
        cf_units.Unit(*wrong)


@pytest.mark.parametrize(
    ("source", "target", "factor", "offset"),
    [
        ("1e-3", "g/kg", 1, 0),
        ("ppb", "ppm", 1e-3, 0),
        ("‰", "%", 0.1, 0),
        ("bbl", "m3", 0.158987, 0),
        ("°F", "degrees C", 5 / 9, -160 / 9),
        ("℃", "K", 1, 273.15),
        ("degC d", "K d", 1, 0),
        ("degC/decade", "K yr-1", 0.1, 0),
        ("m/a", "km yr⁻¹", 1e-3, 0),
        ("Sv", "m³/s", 1e6, 0),
        ("mb", "Pa", 100, 0),
        ("gC m-2 d-1", "kg C m-2 d-1", 1e-3, 0),
        ("mm SLE", "m SLE", 1e-3, 0),
        ("mM", "mol m-3", 1, 0),
    ],
)
def test_a_conversion(source, target, factor, offset):
    assert conversion(source, target) == pytest.approx((factor, offset), rel=1e-5)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("m", "kg"),
        ("s", "Hz"),
        ("m/s", "s/m"),
        ("mm SLE", "mm w.e."),
        ("kg C", "kg N"),
        ("m" * 999, "m"),
    ],
)
def test_what_is_another_quantity_has_no_conversion(source, target):
    assert conversion(source, target) is None


def test_temperatures_are_absolute_unless_their_size_says_that_they_are_differences():
    values = np.array([1.0, 2.0])
    np.testing.assert_allclose(converted(values, "degC", "K", [270, 280], ""), values + 273.15)
    np.testing.assert_allclose(converted(values, "degC", "K", [0, 3], ""), values)
