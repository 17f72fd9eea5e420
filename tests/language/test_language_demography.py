"""Series by stratum, the statement `ageing`, and `start endemic`."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pulsevax as pv

# As the UN writes them: thousands, with a column for each fifth year. Those of 5-14 outnumber all who can age into it.
FEMALE = "name\tage\t2000\t2005\t2010\nA\t0-4\t1.5\t2.0\t2.1\nA\t5-14\t2.0\t3.5\t4.5\nA\t15+\t4.0\t4.2\t5.0\n"
FEMALE += "B\t0+\t1\t1\t1\n"
MALE = FEMALE.replace("1.5", "1.7")
AGES = ("0-8m", "9-11m", "1-4", "5-14", "15+")
COUNTRY = """time in years from 2000-07-02
index age = 0-8m, 9-11m, 1-4, 5-14, 15+
parameter pop[age] = series("f.txt", country="A", scale=1000) + series("m.txt", country="A", scale=1000)
parameter beta = 100, p = 0.6
state S[a in age] = 0.5*pop[a], I[a in age] = 0.01*pop[a], R[a in age] = 0.49*pop[a]
infected I
transmission beta
S[a] -> I[a]: beta*S[a]*sum(I)/sum(pop)
I -> R: 20 per capita
ageing S, I, R following pop:
    S[9-11m] -> R[9-11m]: p per capita
"""
SIR = """parameter beta = 500, mu = 0.02, N = 1e5
state S = N - I, I = 1, R = 0, cases = 0
infected I
transmission beta
-> S: mu*(S + I + R)
S -> I: beta*(1 + 0.1*cos(2*pi*t))*S*I/(S + I + R)
-> cases: beta*S*I/N
I -> R: 26*I
S, I, R ->: mu per capita
start endemic
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.txt").write_text(FEMALE)
    (tmp_path / "m.txt").write_text(MALE)


def table_at(t):
    young, school, grown = (
        np.interp(t, [0, 5, 10], row) for row in ([3200, 4000, 4200], [4000, 7000, 9000], [8000, 8400, 10000])
    )
    return np.array([0.15 * young, 0.05 * young, 0.8 * young, school, grown])


def people(run):
    return np.array([sum(run[f"{state}[{age}]"] for state in "SIR") for age in AGES])


@pytest.mark.parametrize(
    "table",
    [
        "t,place,age,x\n0,a,0-4,1\n0,a,5+,2\n0,b,0-4,3\n0,b,5+,4\n2,b,5+,8\n4,b,5+,0\n0,c,5+,\n",
        "t,place,0-4,5+\n0,b,3,4\n0,a,1,2\n2,b,3,8\n4,b,3,0\n",
    ],
)
def test_each_stratum_has_its_series(tmp_path, table):
    (tmp_path / "x.csv").write_text(table)
    model = pv.parse("""index place = a, b
index age = 0-4, 5+
index dose = 0..1
parameter x[place, dose, age] = series("x.csv")
state y[p, d, g] = x[p, d, g]
y[p, d, g]' = x[p, d, g]""")
    run = pv.simulate(model, times=[3])
    found = [run[f"y[{stratum}]"][0] for stratum in ("a,0,0-4", "a,1,5+", "b,0,0-4", "b,1,5+")]
    assert found == pytest.approx([4, 8, 12, 4 + 12 + 6])


def test_the_population_follows_the_table_and_doses_are_given_on_reaching_an_age():
    times = np.array([0.5, 4, 7.5, 13])
    run = pv.simulate(pv.parse(COUNTRY).with_values(beta=0), times=times)
    assert run.warnings == ()
    assert people(run) == pytest.approx(table_at(times), rel=1e-3)  # the middle of a leap year is not quite its t

    # Shares of each age, which are diluted by those who age into it: a second way to write the same.
    def shares(t, s):
        size = table_at(t)
        births = size[0] / 0.75 + (table_at(t + 1e-6)[0] - size[0]) / 1e-6
        entering = np.array([births, *(size[:-1] / [0.75, 0.25, 4, 10])])
        return entering / size * (np.array([1, 0.4 * s[0], *s[1:-1]]) - s)

    expected = solve_ivp(shares, (0, 13), [0.5] * 5, t_eval=times, rtol=1e-8, atol=1e-10).y
    assert np.array([run[f"S[{age}]"] for age in AGES]) / people(run) == pytest.approx(expected, rel=1e-3)


def test_whole_people_follow_the_table_on_average():
    runs = pv.simulate(pv.parse(COUNTRY).with_values(beta=0), times=[4, 8], stochastic=True, runs=40, seed=1)
    found = people(runs)
    error = found.std(axis=1) / np.sqrt(40)
    assert (np.abs(found.mean(axis=1) - table_at(np.array([4, 8]))) < 4 * error).all()


def test_ageing_by_place_in_days_with_a_stay():
    model = pv.parse("""time in days
index place = a, b
index age = 0, 1-4, 5+
parameter size[place, age] = [[100, 500, 2000], [50, 100, 3000]]
pop[p, g] = size[p, g]*exp(if(p == a, 1, -1)*t/3650)
state S[g, p] = 0.5*size[p, g], E[g, p] = 0.5*size[p, g]
S -> E: 0.01 per capita
E -> S after gamma(shape=2, mean=30)
ageing S, E following pop""")
    run = pv.simulate(model, times=[730])
    found = [run[f"S[{k}]"][0] + run[f"E[{k}]"][0] for k in ("0,a", "1-4,a", "1-4,b", "5+,b")]
    assert found == pytest.approx(np.array([100, 500, 100, 3000]) * np.exp([0.2, 0.2, -0.2, -0.2]), rel=1e-5)


def test_a_start_that_is_not_the_table_gets_a_warning():
    assert "where pop[15+] is 8000" in pv.check(pv.parse(COUNTRY.replace("0.49*", "0.09*"))).warnings[0]


@pytest.mark.parametrize("beta", [30, 500, 5000])
def test_the_endemic_start_has_its_closed_form(beta):
    model = pv.parse(SIR).with_values(beta=beta)
    R0 = beta / 26.02
    assert (model.states["S"], model.states["I"]) == pytest.approx((1e5 / R0, 2e3 * (R0 - 1) / beta), rel=1e-6)
    assert model.states["cases"] == 0


def test_without_an_endemic_state_the_declared_start_stays():
    model = pv.parse(SIR).with_values(beta=20)
    assert model.states["I"] == 1
    assert "does not persist" in pv.check(model).warnings[0]


def test_an_endemic_country_stays_as_it_starts():
    model = pv.parse(COUNTRY.replace("2000-07-02", "2020-01-01") + "start endemic")
    run = pv.simulate(model, times=[0, 30])
    assert people(run)[:, 0] == pytest.approx(table_at(20))
    assert run["I[1-4]"][1] == pytest.approx(run["I[1-4]"][0], rel=1e-5)
    assert run["I[1-4]"][0] > 1
    assert "ageing S, I, R following pop" in pv.show(model).text


def test_sweeps_and_fits_move_the_start(tmp_path):
    model = pv.parse("""parameter beta = 3
state S = 990, I = 10
infected I
S -> I: beta*S*I(t - 0.1)/1000
I -> S: I
-> S: 100
S, I ->: 0.1 per capita
start endemic""")
    found = pv.sweep(model, {"beta": [2.2, 4.4]}, measure="final(I)", until=0.01)
    assert np.ravel(found["final(I)"]) == pytest.approx([500, 750], rel=1e-6)
    (tmp_path / "d.csv").write_text("t,I\n0.01,750\n0.02,750\n0.03,750\n")
    assert pv.fit(model, "d.csv", {"I": "I"}, "beta", noise="poisson", starts=2).estimates[
        "beta"
    ].value == pytest.approx(4.4, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "old", "new", "code"),
    [
        (COUNTRY, "following pop", "following beta", "bad-ageing"),
        (COUNTRY, "following pop", "following people", "unknown-name"),
        (COUNTRY, "0-8m, 9", "3-8m, 9", "bad-ageing"),
        (COUNTRY, "scale=1000)\n", 'scale=1000, between="steps")\n', "bad-ageing"),
        (COUNTRY, "p per capita", "p", "bad-ageing"),
        (COUNTRY, "p = 0.6", "p = 1.2", "bad-ageing"),
        (COUNTRY, "-> R[9-11m]", "-> R[1-4]", "bad-ageing"),
        (COUNTRY, "S[9-11m] -> R[9-11m]", "R[0-8m] -> S[0-8m]", "bad-ageing"),
        (COUNTRY, "infected I", "scenario x: pop = 1", "bad-scenario"),
        (COUNTRY, "0.5*pop[a]", "t*pop[a]", "bad-dependence"),
        (COUNTRY, 'country="A"', 'country="B"', "bad-table"),
        (SIR, "endemic", "early", "syntax"),
        (SIR, "I -> R: 26*I", "I -> R after 0.04", "bad-start"),
        (SIR, "-> S: mu*", "-> S: 2*mu*", "no-endemic-state"),
        (SIR, "26*I", "26*I(t - 0.01)", "no-endemic-state"),
    ],
    ids=lambda part: part[:20],
)
def test_faults(text, old, new, code):
    assert old in text
    with pytest.raises(pv.PulsevaxError) as caught:
        pv.parse(text.replace(old, new))
    assert caught.value.code == code
