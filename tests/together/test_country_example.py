"""examples/country, against the figures of Auzenbergs et al. (2023)."""

import shutil
from pathlib import Path

import pytest

import pulsevax as pv

MODEL = Path(__file__).parents[2] / "examples" / "country" / "measles.epi"


def test_ethiopia_is_within_a_tenth_of_the_published_cases_averted(data_folder, tmp_path):
    for name in ("popF.txt", "popM.txt", "coverage_1980_2020.csv", "contacts_ETH.csv"):
        shutil.copy(data_folder / "countries" / name, tmp_path)
    found = pv.compare(shutil.copy(MODEL, tmp_path), "2021-01-01", since="2000-01-01", rtol=1e-5)
    averted = {name: own["cases"] / 1000 for name, own in found.averted.items()}
    campaigns = averted["first_dose_and_campaigns"] - averted["first_dose"]
    assert (averted["base"], averted["first_dose"], campaigns) == pytest.approx((49569, 23045, 26357), rel=0.1)
