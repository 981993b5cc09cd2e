"""Bad rules get an error that says where, and never a traceback or a hang."""

import math
import re
import warnings

import numpy as np
import pytest

import merton_gpu as mg
from merton_gpu import Rule
from merton_gpu.rules.files import LIBRARY

from ..helpers import PLAIN

FIELDS = {"notional": 100, "initial": (100, 100), "maturity": 1}
PAID = Rule(on="maturity", pay=1)


def terms(*rules, **fields):
    usual = {"state": {"hit": False, "count": 0}, "parameters": {"coupon": 0.02, "dates": "quarterly"}}
    return mg.Terms(**FIELDS | usual | fields, rules=[*rules, Rule(on="dates", pay="coupon"), PAID])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"pay": "1 + cupon"}, "rule 1, pay.*at character 5, `cupon` is not a known name; the nearest is coupon"),
        ({"pay": "mx(worst, 1)"}, "is no function; the nearest is max"),
        ({"pay": "sqrt(1, 2)"}, "must have one argument"),
        ({"pay": "x3"}, "of two assets"),
        ({"pay": "dates"}, "is a schedule"),
        ({"pay": "worst > 1"}, "is a flag, where a number belongs"),
        ({"pay": True}, "is a flag"),
        ({"pay": "1 if hit else False"}, "at character 15, `False` is a flag"),
        ({"pay": 1, "when": "worst"}, "rule 1, when.*is a number, where a flag belongs"),
        ({"pay": 1, "when": "hit and count"}, "`count` is a number"),
        ({"pay": 1, "when": "worst = 1"}, "cannot be read at character 7"),
        ({"pay": 1, "when": "worst <= 60"}, "for 60% write 0.6"),
        ({"pay": "x1 ^ 2"}, r"write \*\*"),
        ({"pay": "__import__('os').getcwd()"}, "is not allowed"),
        ({"pay": "[x for x in (1, 2)][0]"}, "is not allowed"),
        ({"pay": "1" + " + 1" * 400}, "may have 1000"),
        ({"pay": "-" * 60 + "1"}, "nested too deeply"),
        ({"pay": "x1 % 0.1"}, "endless steps"),
        ({"pay": "9 ** 9 ** 9"}, "no finite value"),
        ({"pay": "1 / count"}, "no finite value"),
        ({"pay": "log(x1 - 0.5)"}, "no finite value at or beside x1 = 0.0101"),
        ({"pay": "1 / (x1 - 1.03)"}, "no finite value at or beside x1 = 1.03"),
        ({"pay": 1, "when": "sqrt(x1 - 1) < 0.3"}, "no finite value"),
        ({"set": {"hot": True}}, "rule 1, set = 'hot'.*the nearest is hit"),
        ({"set": {"hit": 1}}, "is a number, where a flag belongs"),
        ({"set": {"count": "count + worst / n"}}, "set.count.*is not finite"),
        ({"set": {"count": "max(count, best)"}}, "is not finite"),
        (
            {"on": "daily", "pay": "sqrt(count)", "set": {"count": "2 * count + (x1 > 1)"}},
            "'count': takes too many values",
        ),
        ({"on": "quartely", "pay": 1}, "the nearest is quarterly"),
        ({"on": [0.5, 0.25], "pay": 1}, "must rise"),
        ({"on": [2.0], "pay": 1}, "the maturity"),
        ({}, "does nothing"),
        ({"pay": 1, "when": "worst > 1 and best < 0.9"}, "rule 1, when.*can never apply"),
        ({"pay": 1, "when": "hit"}, "can never apply"),
        ({"pay": 1, "when": "n > 4"}, "can never apply"),
        ({"pay": 1, "when": "x1 == 1"}, "can never apply"),
        ({"pay": 1, "end": True}, "rule 2.*an earlier rule has ended"),
        ({"on": "maturity", "pay": 1, "end": True, "choice": "holder"}, "a choice at the maturity does not count"),
        ({"on": "continuous", "pay": 0.01}, "only a fixed rebate"),
        ({"on": "continuous", "when": "average < 0.6", "end": True}, "sides of a box"),
        ({"on": "continuous", "when": "worst > 1.2", "end": True}, "sides of a box"),
        ({"on": "continuous", "when": "worst < 0.6", "set": {"count": "count + 1"}}, "must lead to one state"),
    ],
)
def test_a_bad_rule(rule, message):
    with pytest.raises(mg.InputError, match=message):
        terms(Rule(**{"on": "quarterly"} | rule))


def test_rules_as_a_term_sheet_prints_them():
    typed = Rule(
        on="Quarterly", when="70% ≤ worst and n % 2 == 1 and 9%2 == 1", pay="100% + 2 × coupon − 1.5 %", end=True
    )
    clean = Rule(on="quarterly", when="0.7 <= worst and n % 2 == 1", pay=1.025, end=True)
    first, second = (mg.price(terms(own), PLAIN, (100, 100)).price for own in (typed, clean))
    assert first == pytest.approx(second, abs=1e-9)


def test_a_payment_today_that_has_no_value_is_flagged():
    with pytest.warns(mg.AccuracyWarning, match="no finite value"):
        assert mg.price(terms(Rule(on=[0], pay="log(x1 - 2)")), PLAIN, (100, 100)).error == math.inf


def test_what_a_condition_keeps_from_its_pole_is_priced():
    rules = Rule(on=[0.5], when="x1 <= 1", end=True), Rule(on=[0.5], when="log(x1 - 0.9) < 0", pay="sqrt(x1 - 1)")
    assert 0 < mg.price(terms(*rules), PLAIN, (100, 100), tol=1e-2).price < 100


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"parameters": {"coupon": [0.01, 0.02], "dates": "quarterly"}}, "each of the 4 dates of rule 1; it has 2"),
        ({"parameters": {"coupon": math.nan, "dates": "quarterly"}}, "finite"),
        ({"parameters": {"coupon": "high", "dates": "quarterly"}}, "must be a number or a list"),
        ({"state": {"worst": 0}}, "another meaning"),
        ({"state": {"coupon": 0}}, "another meaning"),
        ({"state": {"my flag": False}}, "letters, digits"),
        ({"state": {"hit": "no"}}, "a flag or a count"),
        ({"payment_times": (1.0,)}, "each of the 4 dates on which a rule may pay"),
    ],
)
def test_bad_names_and_values(fields, message):
    with pytest.raises(mg.InputError, match=message):
        terms(**fields)


def test_a_rule_may_be_idle_if_it_is_switched_off_or_the_trade_is_live():
    rule, off = Rule(on="quarterly", when="worst >= level", pay=1, end=True), {"level": math.inf}
    bond = sum(2 * math.exp(-0.05 * k / 4) for k in range(1, 5)) + 100 * math.exp(-0.05)
    for product in (
        terms(rule, parameters={"coupon": 0.02, "dates": "quarterly"} | off),
        terms(Rule(on="quarterly", when="count >= 5", pay=1), is_live=True),
    ):
        assert mg.price(product, PLAIN, (100, 100)).price == pytest.approx(bond, abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(1 + missed)", "(1 + mised)", r"sheet.toml: rule 2, pay.*at character 15.*the nearest is missed"),
        ("[parameters]", "format = 2\n[parameters]", "reads term files of format 1"),
        ("[state]", "[states]", "the nearest is state"),
        ("end = true", "ends = true", "sheet.toml: rule 4.*the nearest is end"),
        ("end = true", 'end = "yes"', "sheet.toml: rule 4, end"),
        ('on = "maturity"\n', "", "rule 5, on.*is missing"),
        ("coupon = 0.02", "coupon = 2%", "percentage in quotation marks"),
        ("coupon = 0.02", "coupon = [0.02, 0.03]", "sheet.toml: coupon.*4 dates of rule 2"),
        ('"quarterly"', "[2027-03-01]", "observation_times"),
    ],
)
def test_a_bad_file(tmp_path, old, new, message):
    (path := tmp_path / "sheet.toml").write_text((LIBRARY / "phoenix.toml").read_text().replace(old, new))
    with pytest.raises(mg.InputError, match=message):
        mg.Terms.load(path, **FIELDS)


def test_a_file_as_windows_saves_it(tmp_path):
    text = (LIBRARY / "phoenix.toml").read_text().replace("coupon = 0.02", 'coupon = "2%"')
    (path := tmp_path / "phoenix.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert mg.Terms.load(path, **FIELDS) == mg.Terms.load("phoenix", **FIELDS)


ATOMS = "worst best average x1 x2 x3 s1 n hit count coupon 0 1 0.7 1e308 2 -1".split()  # noqa: SIM905
SIGNS = "True ( ) ( ) , + - * / ** // % < <= == != > . ' \\ # é \0 [ :=".split()  # noqa: SIM905
TOKENS = [*ATOMS, *SIGNS, "\n", "and", "or", "not", "if", "else", "lambda", "min(", "max(", "abs(", "sqrt(", "log("]


def grown(random, kind, depth):
    """An expression that parses, and often has the right type."""
    if depth == 0 or random.random() < 0.15:
        return random.choice(["hit", "True", "n > 1"] if kind == "flag" else ATOMS)
    forms = ["{n} < {n}", "{n} >= {n}", "{n} == {n}", "{f} and {f}", "{f} or not {f}", "{n} < {n} <= {n}"]
    if kind == "number":
        forms = [
            *(f"{{n}} {own} {{n}}" for own in ("+", "-", "*", "/", "**", "//")),
            "{n} if {f} else {n}",
            "{f} * {n}",
        ]
        forms += ["min({n}, {n})", "max({n}, {n}, {n})", *(f"{own}({{n}})" for own in ("abs", "sqrt", "exp", "log"))]
    kinds = {"{n}": "number", "{f}": "flag"}
    return "(" + re.sub("{.}", lambda found: grown(random, kinds[found[0]], depth - 1), random.choice(forms)) + ")"


def priced_or_refused(make):
    try:
        product = make()
    except mg.InputError:
        return False
    with warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning):
        quote = mg.price(product, PLAIN, (100, 100), tol=1.0)
    assert math.isfinite(quote.price) or not quote.converged
    return True


def test_fuzzed_rules():
    random, priced = np.random.default_rng(0), 0
    for _ in range(count := 1500):
        soup = " ".join(random.choice(TOKENS, random.integers(1, 9)))
        priced_or_refused(lambda soup=soup: terms(Rule(on="quarterly", pay=soup)))
        rule = {"on": [[0.5], [0, 0.5], "semiannual", "continuous"][random.choice(4, p=(0.4, 0.2, 0.3, 0.1))]}
        options = {"when": grown(random, "flag", 2), "pay": grown(random, "number", 2), "end": True, "choice": "holder"}
        options["set"] = (
            {"hit": grown(random, "flag", 2)} if random.random() < 0.5 else {"count": grown(random, "number", 1)}
        )
        rule |= {name: own for name, own in options.items() if random.random() < 0.45}
        priced += priced_or_refused(lambda rule=rule: terms(Rule(**rule), Rule(on=[0.7], pay="hit + count")))
    assert priced > count / 6


def test_fuzzed_files(tmp_path):
    random, path, priced = np.random.default_rng(0), tmp_path / "sheet.toml", 0
    for text in [own.read_text() for own in sorted(LIBRARY.glob("*.toml"))] * 25:
        words = re.split(r"( |\n)", re.sub("#.*", "", text))
        for place in random.integers(len(words), size=random.integers(1, 3)):
            words[place] = random.choice([*words, "[]", "{}", "[[1]]", "nan", "-inf", "1979-05-27", '""'])
        path.write_text("".join(words))
        priced += priced_or_refused(lambda: mg.Terms.load(path, **FIELDS | {"maturity": 0.1}))
    assert 10 < priced < 190
