"""Formulas give the columns and names that formulaic itself gives, and bad ones are refused."""

import datetime

import formulaic
import numpy as np
import polars as pl
import pyreadstat
import pytest
from plain_models import notes, people
from support import DESIGN, as_engine, assert_same, column

import replicate as rp

DATA = people().with_columns(
    (pl.col("exposure") ** 2).alias("odd name"),
    (pl.col("exposure") ** 3).alias("a.b"),
    flag=pl.col("event") == 1,
    ranked=pl.col("group").cast(pl.Enum(["c", "a", "b"])),
    coded=pl.col("group").cast(pl.Categorical),
    day=pl.date(2020, 1, pl.col("grade") + 1),
    narrow=(pl.col("id") % 100).cast(pl.Int8),
)
SURVEY = rp.Survey(DATA, **DESIGN)
TERMS = [
    *("1", "0 + x", "0 + group", "0 + group + choice", "x * group", "x:group", "group:choice", "0 + group:choice"),
    *("group / x", "(x + group + C(kind))**2", "group * C(kind) * x", "group + group:choice", "x:exposure + cost"),
    *("C(grade)", "C(group, Treatment('b'))", "C(grade, contr.treatment(base=2))", "C(group, contr.sum) * x"),
    *("C(grade, contr.helmert)", "C(grade, contr.diff)", "C(grade, contr.poly)", "C(group, levels=['c', 'b', 'a'])"),
    *("bs(x, df=4)", "bs(x, knots=[0], degree=2):C(kind)", "0 + cr(x, df=4)", "poly(x, 3)", "poly(x, 2, raw=True)"),
    *("center(x) * scale(cost)", "standardize(log(cost))", "I(center(x) ** 2)", "log(cost) + np.sqrt(exposure)"),
    *("I(x ** 2) + {x * cost / 2}", "I(x > 0) + I((x < 0.5) & (cost >= 2))", "I(group == 'a')", "C(x > 0)"),
    *("np.sin(x) + np.log1p(cost) + exp(x)", "I(id % 7) + I(id // 50)", "np.maximum(x, 0) + log10(cost)"),
    *("`odd name` + log(`odd name`)", "`a.b`:group", "Q('odd name')", "flag", "C(flag)", "flag:group"),
    *("ranked", "C(ranked)", "coded", "C(day)", "I(narrow ** 2)"),
]


@pytest.mark.sampled
@pytest.mark.parametrize("terms", TERMS)
def test_columns_and_names_are_those_of_formulaic(terms):
    frame = DATA.with_columns(pl.col("narrow").cast(int), pl.col("coded", "day").cast(str)).to_pandas()
    columns, root = formulaic.model_matrix(terms, frame), np.sqrt(frame["w"].to_numpy())
    expected = np.linalg.lstsq(columns.to_numpy(dtype=float) * root[:, None], frame["y"] * root, rcond=None)[0]
    result = SURVEY.estimate(rp.glm(f"y ~ {terms}"))
    assert list(column(result, "term")) == list(columns.columns)
    assert column(result, "estimate") == pytest.approx(expected, rel=1e-8)


def test_knots_and_centres_are_the_same_in_every_group_and_prediction():
    centred = SURVEY.with_columns(z=pl.col("x") - DATA["x"].mean()).estimate(rp.glm("y ~ z"), by="kind")
    assert_same(SURVEY.estimate(rp.glm("y ~ center(x)"), by="kind"), centred, drop=["variable", "term"])
    curves = (rp.glm(each).predict({"x": [-0.3, 0.77]}) for each in ("y ~ poly(x, 2)", "y ~ x + I(x ** 2)"))
    assert_same(*map(SURVEY.estimate, curves), drop=["variable"])


def test_a_date_is_a_category_that_can_be_set():
    result = SURVEY.estimate(rp.glm("y ~ C(day)").predict({"day": datetime.date(2020, 1, 2)}))
    assert_same(result, SURVEY.estimate(rp.mean("y"), where="grade = 1"), drop=["statistic", "variable", "term", "n"])


@pytest.mark.slow
def test_levels_are_shown_and_set_by_their_labels(tmp_path):
    labels = {"kind": {1: "man", 2: "woman"}, "grade": {0: "poor", 1: "fair", 2: "good", 3: "best"}}
    frame = DATA.select("w", "stratum", "psu", "kind", "grade", "y").to_pandas()
    pyreadstat.write_sav(frame, tmp_path / "data.sav", variable_value_labels=labels)
    survey, model = rp.Survey(tmp_path / "data.sav", **DESIGN), rp.ordinal("grade ~ C(kind)")
    assert list(column(survey.estimate(model), "term")) == ["C(kind)[T.woman]", "poor|fair", "fair|good", "good|best"]
    assert_same(survey.estimate(model), SURVEY.estimate(model), drop=["term"])
    assert_same(*(survey.estimate(rp.glm("y ~ C(kind)").predict({"kind": each})) for each in ("woman", 2)))


def test_a_response_of_two_levels_names_its_event():
    survey = SURVEY.with_columns(answer="CASE WHEN event = 1 THEN 'yes' ELSE 'no' END")
    expected, named = (survey.estimate(rp.glm(f"{each} ~ x", "binomial")) for each in ("event", "answer"))
    assert notes(named) == ["the event is yes"] * 2
    for response in ("answer", "flag", "I(answer == 'yes')", "C(event)"):
        assert_same(survey.estimate(rp.glm(f"{response} ~ x", "binomial")), expected, drop=["variable", "note"])


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "engine"),
    [
        *((name, "polars") for name in ["n", "se", "a.b.c", "^x$", "*", "Âge moyen", "class"]),
        *((name, "table") for name in ["order", "*", 'x"; drop table t; --']),
    ],
)
def test_odd_names_work_as_numbers_and_as_categories(name, engine, tmp_path):
    data = DATA.select("w", "stratum", "psu", "y", "grade")
    survey = rp.Survey(as_engine(data.rename({"grade": name}), engine, tmp_path), **DESIGN)
    for formula in ("y ~ `{0}` + I(`{0}` ** 2)", "y ~ C(`{0}`)"):
        found, expected = (
            survey.estimate(rp.glm(formula.format(name))),
            SURVEY.estimate(rp.glm(formula.format("grade"))),
        )
        assert_same(found, expected, drop=["variable", "term"])
        assert_same(found.wald(), expected.wald(), drop=["variable", "term"])


REFUSED = [
    (lambda: rp.glm(3), "A formula is text"),
    (lambda: rp.glm(""), "needs one response"),
    (lambda: rp.glm("x + group"), "needs one response"),
    (lambda: rp.glm("y + cost ~ x"), "needs one response"),
    (lambda: rp.glm("y ~ x | group"), "needs one response"),
    (lambda: rp.glm("y ~ x +"), "Cannot read the formula"),
    (lambda: rp.glm("y ~ ."), "Cannot read the formula"),
    (lambda: rp.glm("y ~ 0"), "no coefficient"),
    (lambda: rp.glm("y ~ 2:x"), "holds a number"),
    (lambda: rp.glm("y ~ day"), "holds Date values"),
    (lambda: rp.glm("y ~ absent"), "absent"),
    (lambda: rp.glm("y ~ print(x)"), "not understood"),
    (lambda: rp.glm("y ~ I(x[0])"), "not understood"),
    (lambda: rp.glm("y ~ I(2)"), "reads no column"),
    (lambda: rp.glm("y ~ np.hypot(x, cost)"), "several columns"),
    (lambda: rp.glm("y ~ log(group)"), "group"),
    (lambda: rp.glm("y ~ C(group, Treatment('z'))"), "Cannot evaluate"),
    (lambda: rp.glm("y ~ C(group, levels=['a', 'b'])"), "Cannot evaluate"),
    (lambda: rp.glm("y ~ x:offset(cost)"), "part of an interaction"),
    (lambda: rp.glm("y ~ offset(group)"), "as an offset must be"),
    (lambda: rp.glm("choice ~ x", "binomial"), "Name the event"),
    (lambda: rp.glm("kind ~ x", "binomial"), "out of range in [0-9]+ rows"),
    (lambda: rp.glm("x ~ y", "poisson"), "0 or more"),
    (lambda: rp.glm("visits ~ x", "gamma"), "above 0"),
    (lambda: rp.glm("y ~ x", "logit"), "family"),
    (lambda: rp.glm("y ~ x", link="sqrt"), "link"),
    (lambda: rp.glm("y ~ x", correction="morel"), "logistic and multinomial"),
    (lambda: rp.glm("y ~ x").design_effect(), "deff=True"),
    (lambda: rp.multinomial("choice ~ offset(x)"), "no offset"),
    (lambda: rp.multinomial("log(cost) ~ x"), "must be a column"),
    (lambda: rp.ordinal("grade ~ 0 + x"), "thresholds"),
    (lambda: rp.glm("y ~ x + group").predict({"x": 1}), "needs a value of 'group'"),
    (lambda: rp.glm("y ~ x").margins("group"), "not a predictor"),
    (lambda: rp.glm("y ~ x").margins({"x": []}), "at least one value"),
    (lambda: rp.glm("y ~ x").margins({"x": "high"}), "is a number in the model"),
    (lambda: rp.glm("y ~ group").margins({"group": "z"}), "no level 'z'"),
    (lambda: rp.glm("y ~ bs(x, df=4)").predict({"x": 5}), "Cannot evaluate"),
    (lambda: rp.glm("y ~ x", correction="fuller").margins(), "coefficients"),
]


@pytest.mark.parametrize(("make", "message"), REFUSED, ids=range(len(REFUSED)))
def test_mistakes_are_refused(make, message):
    with pytest.raises(rp.ReplicateError, match=message):
        SURVEY.estimate(make())
