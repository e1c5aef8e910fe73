"""Fits side by side: each name stands beside its own coefficient."""

import numpy as np
import polars as pl
import pytest
from support import DESIGN, as_engine, assert_same, sample

import replicate as rp
from replicate.cli import main

DATA = sample((2,) * 12, rows=(8, 16)).with_columns(high=(pl.col("y") > 28).cast(pl.Int64))
PLAIN = rp.Survey(DATA, **DESIGN)
SURVEY = PLAIN.with_labels(kind={1: "Early", 2: "Late"}).with_labels(kind="Start", x="Size")


def table(*models, by=None, **options):
    return rp.regression_table(SURVEY.estimate(*models, by=by), **options)


def lines_of(result):
    return [" ".join(line.split()) for line in repr(result).splitlines()]


def mean_of(name, **where):
    rows = DATA.filter(**where)
    return np.average(rows[name], weights=rows["w"])


def odds(**where):
    return mean_of("high", **where) / (1 - mean_of("high", **where))


def test_odds_ratios_are_against_the_reference_row():
    fit = SURVEY.estimate(rp.glm("high ~ C(group, Treatment('b'))", family="binomial"))
    found = rp.regression_table(fit)
    assert found.to_polars().select("label", "reference", "estimate").rows() == [
        (f"group: {level}", level == "b", pytest.approx(odds(group=level) / odds(group="b"))) for level in "abc"
    ]
    last = fit.odds_ratios().to_polars().row(-1, named=True)
    assert "group: c {estimate:.2f} ({ci_low:.2f}, {ci_high:.2f}) {p_value:.3f}".format(**last) in lines_of(found)
    assert {"Term Odds ratio (95% CI) p-value", "group: b Reference", f"Observations {len(DATA)}"} <= {*lines_of(found)}
    assert_same(found, rp.regression_table(fit.odds_ratios()))


def test_interactions_name_the_levels_of_their_cell():
    found = dict(table(rp.glm("y ~ 0 + group:C(kind)")).to_polars().select("label", "estimate").rows())
    assert found == {
        f"group: {group} \N{MULTIPLICATION SIGN} Start: {text}": pytest.approx(mean_of("y", group=group, kind=kind))
        for group in "abc"
        for kind, text in ((1, "Early"), (2, "Late"))
    }


def test_models_share_their_lines_and_keep_their_own_references_and_domains():
    crude = SURVEY.estimate(rp.glm("y ~ group"))
    adjusted = SURVEY.estimate(rp.glm("y ~ np.log(x) + C(group, Treatment('c'))"), where="x > 4")
    found = rp.regression_table(crude, adjusted, names=["Crude", "Full"], labels={"np.log(x)": "Log size"})
    assert found.to_polars().filter("reference").select("model", "label").rows() == [
        ("Crude", "group: a"),
        ("Full", "group: c"),
    ]
    starts = [line.split()[0] for line in lines_of(found)[6:12]]
    assert starts == ["Intercept", "group:", "group:", "group:", "Log", "Observations"]
    assert lines_of(found)[10].endswith("<0.001")
    assert "(Full: Weight 'w'. Domain: x > 4." in found.footnote


def test_groups_levels_of_the_response_and_repeated_formulas_get_their_own_columns():
    found = table(rp.multinomial("group ~ 1"), by="kind", intercept=True).to_polars()
    weights = dict(DATA.filter(kind=2).group_by("group").agg(pl.sum("w")).rows())
    assert found.select("model", "estimate").row(3) == (
        "Start: Late, c vs a",
        pytest.approx(weights["c"] / weights["a"]),
    )
    twice = table(*(rp.glm("high ~ x", family=each) for each in ("binomial", "poisson", "gaussian"))).to_polars()
    assert twice.select("model", "label", "measure").rows() == [
        ("Model 1", "Size", "Odds ratio"),
        ("Model 2", "Size", "Rate ratio"),
        ("Model 3", "Size", "Coefficient"),
        ("Model 3", "Intercept", "Coefficient"),
    ]


def test_models_of_different_responses_say_which():
    assert "Size y" in lines_of(table(rp.glm("x ~ 1"), rp.glm("y ~ 1")))
    assert "A is of Size. B is of y." in lines_of(table(rp.glm("x ~ 1"), rp.glm("y ~ 1"), names=["A", "B"]))


def test_other_contrasts_and_bases_claim_no_reference_level():
    found = table(rp.glm("y ~ C(group, Sum) + bs(x, df=3)"), intercept=False).to_polars()
    assert found["label"].to_list() == found["term"].to_list()
    assert len(found) == 5


def test_what_is_suppressed_or_undefined_stays_so():
    fit = SURVEY.with_columns(twice="2 * x").estimate(rp.glm("high ~ x + twice", family="binomial"))
    assert "collinear with earlier terms" in repr(rp.regression_table(fit))
    assert rp.regression_table(fit.flag(min_n=1000, suppress=True)).to_polars()["estimate"].count() == 0


@pytest.mark.slow
def test_plausible_values_and_a_database_keep_the_names(tmp_path):
    frame = DATA.with_columns(pv1=pl.col("y") + pl.col("id") % 3, pv2=pl.col("y") - pl.col("id") % 2)
    survey = rp.Survey(as_engine(frame, "table", tmp_path), **DESIGN, plausible={"score": "pv[12]"})
    fit = survey.estimate(rp.glm("score ~ group"))
    found = rp.regression_table(fit).to_polars().filter(~pl.col("reference"))
    assert found["label"].to_list() == ["Intercept", "group: b", "group: c"]
    assert found.select("estimate", "se", "p_value").equals(fit.to_polars().select("estimate", "se", "p_value"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (rp.regression_table, "at least one fit"),
        (lambda: rp.regression_table(rp.glm("y ~ x")), "takes fitted models"),
        (lambda: table(rp.glm("y ~ x"), rp.mean("x")), "has rows of 'mean'"),
        (lambda: table(rp.glm("y ~ x"), names=["a", "b"]), "1 model"),
        (lambda: table(rp.glm("y ~ x"), labels={"z": "a"}), "labels names 'z'"),
        (lambda: table(rp.glm("y ~ x"), uncertainty="ci"), "uncertainty"),
    ],
)
def test_mistakes_are_refused(call, message):
    with pytest.raises(rp.ReplicateError, match=message):
        call()


def test_the_command_prints_the_same(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    options = ["--name", "A", "--name", "B", "--weight", "w", "--strata", "stratum", "--psu", "psu"]
    assert main(["regression", str(path), "y ~ x", "y ~ x + group", "--uncertainty", "se", *options]) == 0
    fits = PLAIN.estimate(rp.glm("y ~ x"), rp.glm("y ~ x + group"))
    assert capsys.readouterr().out == f"{rp.regression_table(fits, names=['A', 'B'], uncertainty='se')!r}\n"
