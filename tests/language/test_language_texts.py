"""Text parameters, labels from files, quoted labels, and ages in months or weeks."""

import json
import pickle

import pytest

import pulsevax as pv
from pulsevax.cli.app import run
from pulsevax.model.model import compact_of

COUNTRY = """model "People of {name}"
parameter country = "Kenya", k = 2   # a name or a code
parameter code = labels("codes.csv", column="iso3", country=country)
parameter name = labels("codes.csv", column="country", country=country)
index place = labels("towns_{code}.csv", column="town")
state N[place] = table("towns_{code}.csv")
N ->: k per capita
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "codes.csv").write_text("country,iso3\nKenya,KEN\nCôte d'Ivoire,CIV\nChad,TCD\n", encoding="utf-8")
    (tmp_path / "towns_KEN.csv").write_text('town,people\nHoma Bay,500\n"Voi, Taita",300\nTotal,800\n')
    (tmp_path / "towns_CIV.csv").write_text("town,people\nMan,700\nSan-Pédro,200\nDaloa,150\n", encoding="utf-8")
    (tmp_path / "m.epi").write_text(COUNTRY)


def test_a_text_chooses_files_rows_and_strata():
    kenya = pv.load("m.epi").with_values(k=3)
    assert dict(kenya.states) == {"N[Homa Bay]": 500, "N[Voi Taita]": 300}
    other = pickle.loads(pickle.dumps(kenya)).with_values({'N["San-Pédro"]': 1}, country="CIV")
    assert dict(other.states) == {"N[Man]": 700, "N[San-Pédro]": 1, "N[Daloa]": 150}
    assert (other.title, other.parameters["k"]) == ("People of Côte d'Ivoire", 3)
    assert pv.parse(other.text).title == other.title
    assert kenya.with_values({"N[Homa Bay]": 9}).states["N[Homa Bay]"] == 9
    assert "Homa Bay" in pv.show(kenya).text


def test_set_needs_only_the_files_of_the_country_that_it_names(tmp_path, capsys):
    (tmp_path / "towns_KEN.csv").unlink()
    assert run(["check", "m.epi", "--set", "country=Côte d'Ivoire", "--set", "k=1/2", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["states"]["N[Man]"], found["parameters"]["k"]) == (700, 0.5)


@pytest.mark.parametrize(
    ("value", "code"), [("Peru", "no-rows"), ("Chad", "cannot-read"), ('a"\nb', "bad-value"), (None, "bad-value")]
)
def test_a_text_that_does_not_serve_is_refused(value, code):
    with pytest.raises(pv.InputError) as caught:
        pv.load("m.epi").with_values(country=value)
    assert caught.value.code == code


def test_quoted_labels_serve_wherever_labels_do():
    model = pv.parse("""index place = "Akwa Ibom", kano, "3rd ward"
parameter seed = "Akwa Ibom", b[p in place] = if(p == "3rd ward", 2, 1) + 10*(p == seed)
state I[seed] = 5, I[p in "kano", "3rd ward"] = b[p]""")
    assert dict(model.states) == {"I[Akwa Ibom]": 5, "I[kano]": 1, "I[3rd ward]": 2}
    assert model.parameters["b[Akwa Ibom]"] == 11


def test_ages_in_months_and_weeks_count_in_years(tmp_path):
    (tmp_path / "ages.csv").write_text("age,people\n0-4,6000\n5-14,8000\n15+,9000\n")
    model = pv.parse("""index age = 0-8m, 9..11m, 1..14, 15+
index baby = 0..51w, 1-4, 5+
parameter edge[a in age] = a, young[a in 0..10m] = 1, young[a in 11m..15+] = 0, n[baby] = table("ages.csv")
state N[age] = table("ages.csv"), target = sum(N[a] for a in 9m..4)""")
    assert [model.parameters[f"edge[{a}]"] for a in ("0-8m", "9m", "1", "15+")] == [0, 0.75, 1, 15]
    assert (model.parameters["young[10m]"], model.parameters["young[11m]"]) == (1, 0)
    assert [model.states[name] for name in ("N[0-8m]", "N[10m]", "target")] == pytest.approx([900, 100, 5100])
    assert sum(x for name, x in model.parameters.items() if name.startswith("n[")) == pytest.approx(23000)
    assert compact_of(model).warnings == ()


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("index age = 0-11m, 0..4", "bad-index"),
        ("index age = 0-11m, 6-23m, 2+", "bad-index"),
        ("index age = 0-23m, 1..4", "bad-index"),
        ("index age = 3w..9m", "bad-index"),
        ('index p = a, ""', "bad-index"),
        ('index p = a, b\nstate y[p] = 1\ny["c"] ->: 1', "bad-index"),
        ('index p = a, b\nz[q in p] = q == "c"', "bad-index"),
        ('index p = labels("codes.csv")', "ambiguous"),
        ('parameter c = labels("codes.csv", column="iso3")', "ambiguous"),
        ('parameter c = "a", c = 1', "duplicate"),
        ('parameter c = "{d}", d = "{c}"', "cycle"),
        ('parameter c = "a", d = 2*c', "syntax"),
    ],
)
def test_faults(text, code):
    with pytest.raises(pv.InputError) as caught:
        pv.parse(f"state x = 1\n{text}")
    assert caught.value.code == code
    assert caught.value.place.line > 1
