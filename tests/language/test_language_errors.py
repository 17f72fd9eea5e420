"""Each fault has its code, and points at the right character. In these texts, § marks that character."""

import pytest

from pulsevax.errors import InputError
from pulsevax.language import parse

HEAD = "parameter beta = 2, p = 0.5, β = 1\nstate S = 5, I = 1\n"

FAULTS = {
    "unknown-name": ["S' = -§bta*S", "S' = §βSI", "S' = §ln(S)", "control §q", "S′ = ﬂoor(\n  S²\u200b × §x)"],
    "missing-operator": [
        "S' = beta §S I",
        "S' = 2§S",
        "S' = §beta(1 - p)",
        "S' = §S(1 - I)",
        "S' = (1 - p)§(1 - S)",
        "S' = §beta(t)",
        "S' = exp §S",
        "S -> I: beta §S",
        "pulse v every 4 §years:\n  S = 0",
    ],
    "cycle": ["§a = b\nb = c\nc = a", "parameter §a = a", "§x = x(t - 1)", "state §R = N - S\nN = S + R"],
    "duplicate": [
        "parameter §p = 1",
        "§S = 1",
        "S' = 1\nd§S/dt = 2",
        "history S = 1, §S = 2",
        "period 1\n§period 2",
        "pulse v at 1: S = 0\npulse §v at 2: S = 0",
    ],
    "equation-and-flow": ["I' = 1\nS -> §I: 1"],
    "undeclared-state": ["S' = R\n§R' = 1", "S -> §R: 1", "infected §E", "history §E = 0", "pulse v at 1: §R += 1"],
    "wrong-kind": ["infected §p", "transmission §S", "N = 1\ncontrol §N", "§p' = 1", "pulse v at 1: §p = 0"],
    "variable-lag": [
        "S' = S(§t/2)",
        "S' = S(§1 - t)",
        "mean = delayed(S, exponential(mean=1))\n§late = mean(t - I)\nS' = late",
        "S' = delayed(S, gamma(shape=2, mean=§I))",
        "S' = delayed(S, fixed(§t))",
    ],
    "negative-lag": ["S' = S(§t + 1)", "S' = S(§t - p + 1)"],
    "bad-lag": ["S' = §S(0)", "S' = §S(t, 1)"],
    "bad-dependence": [
        "parameter a = §S",
        "parameter a = sin(§t)",
        "state R = §S(t - 1)",
        "x = S(t - 1)\nstate R = §x",
        "N = S + I\nhistory S = §N",
        "pulse v every §I: S = 0",
        "period §t",
    ],
    "bad-kernel": [
        "S' = delayed(S, §gama(shape=1, mean=1))",
        "S' = delayed(S, gamma(§2, 3))",
        "S' = delayed(S, gamma(shape=2, §scale=3))",
        "S' = delayed(S, §gamma(shape=2))",
        "S' = delayed(S, gamma(shape=2, §shape=2))",
        "S' = delayed(S, §exponential(mean=1, rate=1))",
        "S' = delayed(S, uniform(2, §1))",
        "S' = delayed(S, fixed(1, §2))",
        "S' = delayed(S, §3)",
        "S' = §gamma(shape=2, mean=1)",
    ],
    "bad-arguments": ["S' = §exp(1, 2)", "S' = §min(1)", "S' = §if(1, 2)", "S' = §exp", "S' = if(§t = 1, 1, 0)"],
    "unbalanced-bracket": ["S' = exp§(-(p)\nI' = 1", "S' = p§)", "parameter a = 1 in §[0, 2)"],
    "empty-pulse": ["pulse §v every 1:", "pulse §v every 1:\nS -> I: 1"],
    "bad-action": ["S §+= 1", "pulse v at 1:\n  §S' = 1", "pulse v at 1: §S' = 1", "pulse v at 1:\n  §infected I"],
    "pulse-conflict": ["pulse v at 1:\n  S = 0\n  §S -> I: 1", "pulse v at 1:\n  S += 1\n  §S = 0"],
    "bad-flow": ["S §-> S: 1"],
    "missing-colon": ["S -> I §beta*S", "S -> I §= beta", "pulse v every 1§\n  S = 0", "pulse v at 1 §S -> I: 1"],
    "decimal-comma": [
        "parameter a = 0§·5",
        "parameter a = 0§,5",
        "S' = 0§,5*S",
        "state R = 1§,000",
        "parameter a = 0§,5, b = 1",
    ],
    "unfinished": ["S' = p §+", "S' = p §*\nI' = 1", "parameter a = 1§,\nstate R = 0", "S -> I§:\nI ->: 1"],
    "unknown-statement": ["§paramter a = 1", "§states R = 0"],
    "reserved-name": ["parameter §t = 1", "parameter §π = 1", "§exp = 1", "state §or = 1"],
    "bad-character": ["S' = 1§;", "parameter a = 5§%", "S' = p^§{2}", 'model §"open', "§\x1b[1mS' = 1"],
    "bad-stay": ["§-> S after 3"],
    "bad-condition": ["pulse v when §I + 1: S = 0"],
    "bad-date": [
        "pulse v at §2021-03-15: S = 0",
        "time in §fortnights",
        "time in days from §2021-02-30",
        "time in days from 2021-01-01\npulse v at §15/03/2021: S = 0",
        "time in days from 2021-01-01\npulse v at §2021-03: S = 0",
    ],
    "bad-file": [
        'parameter a = §tabel("f.csv")',
        'parameter a = §table("f.csv")',
        'x = series("f.csv", §2)',
        'x = series("f.csv", column=§births)',
        "pulse v from §3: S = 0",
    ],
    "cannot-read": ['x = §series("no such file.csv")', 'pulse v from §table("no such file.csv"): S = 0'],
    "bad-index": ["state R[§age] = 0", "index n = §4..1", "index n = a, §b c", "S' = §p[1]", "S' = p[§1 - S]"],
    "syntax": [
        "S' = 1\n  §+ p",
        "S' = I§'",
        "S'§' = 1",
        "§R(0) = 1",
        "state R§",
        "parameter a = 1 §b = 2",
        "pulse §every 1:\n  S = 0",
        "infected§: I",
        "S' = 0 < S §> 1",
        "S' = p*§[1 - S]",
        "S' = p + §*S",
    ],
    "out-of-bounds": ["parameter a = §2 in [0, 1]"],
    "bad-bounds": ["parameter a = 1 in [§2, 0]"],
    "bad-period": ["pulse v every §0: S = 0"],
    "negative-time": ["pulse v at 1, §-1: S = 0"],
    "bad-value": ["S' = §1e999", "parameter §a = 1/0"],
    "unused-transmission": ["transmission §beta\nunused = beta*S"],
}


STRATA = "index age = child, adult\nindex n = 0..2\nstate X[age] = 1, Y[age, n] = 0\n"
STRATIFIED_FAULTS = {
    "bad-index": [
        "X[§chld] -> S: 1",
        "X[§infant] -> S: 1",
        "X[§n] -> S: 1",
        "Y[child, §7] -> S: 1",
        "§X -> S: 1",
        "§Y[a] -> S: 1",
        "X[a] -> S: §X",
        "S -> I: X[§a]",
        "X[a] -> S: X[§b]",
        "X[a] -> Y[b, §a]: 1",
        "X[a]' = X[§a-1]",
        "X[a]' = if(p > 0, X[§a-1], 0)",
        "S' = sum(X[§b+1] for b in age)",
        "X[a]' = §a",
        "Y[a, p]' = §p",
        "S' = sum(X[child] for §child in age)",
        "X -> §Y: 1 per capita",
        "parameter w[age] = §[1, 2, 3]",
        "parameter w[age, n] = [[1, 2, 3], §4]",
        "parameter §w[child] = 1",
        "parameter w[§a] = 1",
        "parameter w[n, n] = Y[child, §n]",
        "§X[a+2] -> X[a]: 1",
    ],
    "duplicate": [
        "X[a]' = 1\n§X[child]' = 2",
        "state §X[child] = 2",
        "index g = a, §a",
        "X[a]' = sum(X[a] for §a in age)",
        "X -> S after 1\n§X[adult] -> I after 2",
        "S, §S ->: 1 per capita",
    ],
    "bad-flow": ["X[a] §-> X[a]: 1", "S, I §->: 1", "-> S: 1 §per capita", "S §-> I, X: 1 per capita"],
    "bad-arguments": ["S' = §sum(S, I)", "X[a]' = §sum(X[a])"],
    "pulse-conflict": ["pulse v at 1:\n  X[child] = 0\n  §X[a] -> S: 1"],
    "cycle": ["state §Z[a in age] = sum(Z)", "§z[a] = X[a] + sum(z)"],
    "bad-dependence": ["parameter w[a in age] = §X[a]"],
    "negative-lag": ["Y[a, k]' = Y[a, k](§t - k + 1)"],
    "out-of-bounds": ["parameter w[age] = §[1, 2] in [0, 1]"],
    "syntax": ["S' = max(X[b] §for b in age)", "S' = X(t - 1)§[child]", 'S\' = §"text"', "S ->: 1 per §day"],
    "too-large": [
        "index m = §0..99999",
        "index m = 0..999\nstate §Z[m, m] = 0",
        "index m = 0..999\nS' = sum(§(i + j) + k for i in m, j in m, k in m)",
    ],
}
CASES = [
    (code, head + text)
    for head, faults in (("", FAULTS), (STRATA, STRATIFIED_FAULTS))
    for code, texts in faults.items()
    for text in texts
]


def failure(text):
    with pytest.raises(InputError) as caught:
        parse(text, "m.epi")
    return caught.value


@pytest.mark.parametrize(("code", "marked"), CASES)
def test_code_and_place(code, marked):
    text = HEAD + marked.replace("§", "")
    before = (HEAD + marked).partition("§")[0].split("\n")
    error = failure(text)
    place = error.place
    assert (error.code, place.file, place.line, place.column) == (code, "m.epi", len(before), len(before[-1]) + 1)
    assert place.source == text.split("\n")[place.line - 1]
    assert error.hint


@pytest.mark.parametrize(
    ("text", "offered"),
    [
        ("S' = bta", "beta"),
        ("S' = βSI", "β*S*I"),
        ("S' = beta S", "beta*S"),
        ("S' = 0,25", "0.25"),
        ("paramter a = 1", "parameter"),
        ("a = b\nb = c\nc = a", "a -> b -> c -> a"),
    ],
)
def test_the_fix_is_concrete(text, offered):
    error = failure(HEAD + text)
    assert offered in error.message + error.hint


@pytest.mark.parametrize("text", ["", "# nothing\n", "parameter a = 1"])
def test_a_model_needs_a_state(text):
    assert failure(text).code == "no-states"
