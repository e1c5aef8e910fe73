"""What weighting refuses, with the margin, the level and the replicate named."""

import math

import polars as pl
import pytest
from support import DESIGN
from weighting_support import DATA, GROUPS, KINDS, SHARES, SIZE

import replicate as rp

# The level 1 of `rare` lies in the third PSU alone, which the jackknife's third replicate drops.
THIRD = (pl.col("stratum") == 2) & (pl.col("psu") == 1)
FRAME = DATA.with_columns(
    rare=THIRD.cast(pl.Int8),
    twin=pl.col("kind"),
    near=pl.when(THIRD).then(3 - pl.col("kind")).otherwise("kind"),
    gaps=pl.when(pl.col("id") > 2).then("x"),
    only_third=THIRD | (pl.col("kind") == 1),
    zero=0,
    never=False,
)
SURVEY = rp.Survey(FRAME, **DESIGN).with_replicates(rp.jackknife())
ONE_COLUMN = pl.DataFrame({"group": ["a"]})

AT_ONCE = {
    "'group' sums to 15,600 and 'kind' to 15,601": lambda: rp.rake({"group": GROUPS, "kind": {1: 15_000, 2: 601}}),
    "'kind' sum to 0.99, which is nearly": lambda: rp.rake({"kind": {1: 0.5, 2: 0.49}}),
    "kind = 2 must be a number, 0 or more, not -1": lambda: rp.rake({"kind": {1: 5, 2: -1}}),
    "kind = 2 must be a number, 0 or more, not nan": lambda: rp.rake({"kind": {1: 5, 2: math.nan}}),
    "two controls for kind = 1": lambda: rp.rake({"kind": {1: 5, "1": 6}}),
    "'kind' are all 0": lambda: rp.rake({"kind": {1: 0}}),
    "one value for each column": lambda: rp.poststratify(["kind", "old"], {1: 5}),
    "'old x kind' is given twice": lambda: rp.rake({("kind", "old"): {(1, 1): 5}, ("old", "kind"): {(1, 1): 5}}),
    "rake needs controls": lambda: rp.rake({}),
    "The controls of 'x' are a dict": lambda: rp.rake({"x": 5}),
    "and one more, with the totals": lambda: rp.poststratify("group", ONE_COLUMN),
    "'n' is taken for the totals, and holds text such as '7 000'": lambda: rp.rake(
        pl.DataFrame({"kind": [1, 2], "n": ["5", "7 000"]})
    ),
    "have no rows": lambda: rp.rake(ONE_COLUMN.with_columns(n=1).clear()),
    "is neither": lambda: rp.rake([ONE_COLUMN]),
    "total of 'x' is inf": lambda: rp.calibrate({"x": math.inf}),
    "shares must be True or False": lambda: rp.rake({"kind": KINDS}, shares="yes"),
    "distance must be one of": lambda: rp.calibrate({"x": 5}, "chi"),
    r"bounds takes .* not None": lambda: rp.calibrate({"x": 5}, "logit"),
    r"bounds takes .* not \(1.1, 2\)": lambda: rp.calibrate({"x": 5}, bounds=(1.1, 2)),
    "finite upper bound": lambda: rp.calibrate({"x": 5}, "logit", (0, math.inf)),
    "not upper=None and lower=None": rp.trim,
    "not upper=1 and lower=2": lambda: rp.trim(1, 2),
    "relative must be": lambda: rp.trim(3, relative=1),
    "cannot also form the classes": lambda: rp.nonresponse("answered", "answered"),
    "adjust takes steps": lambda: SURVEY.adjust({"kind": KINDS}),
}


@pytest.mark.parametrize("message", AT_ONCE)
def test_before_any_row_is_read(message):
    with pytest.raises(rp.ReplicateError, match=message):
        AT_ONCE[message]()


ON_THE_DATA = {
    "Weighting column 'grup' is not in the data": rp.poststratify("grup", GROUPS),
    "margin 'group' has no control for 'group = c'": rp.poststratify("group", {"a": 5, "b": 5}),
    "margin 'group' has a control for 'group = d', and the full sample": rp.poststratify("group", {**GROUPS, "d": 5}),
    "margin 'rare' has a control for rare = 1, and replicate 3 has no": rp.rake({"rare": {0: 14_000, 1: 1_000}}),
    "control for twin = 1, and the full sample has no positive": rp.rake({"kind": {1: 0, 2: 9}, "twin": {1: 4, 2: 5}}),
    "in the full sample: the fit does not converge, and the margin '(kind|twin)' misses (kind|twin) = ": rp.rake(
        {"kind": KINDS, "twin": {1: 7_000, 2: 8_600}}
    ),
    "in replicate 3: the fit does not converge, and the margin '(kind|near)' misses": rp.calibrate(
        {"kind": KINDS, "near": {1: 7_150, 2: 8_450}}
    ),
    "full sample: the margin 'group' needs a mean factor of 1.192 for group = c": rp.calibrate(
        {"group": GROUPS}, "logit", (0.5, 1.1)
    ),
    "in replicate [0-9]+: the margin 'group' needs a mean factor": rp.calibrate({"group": GROUPS}, bounds=(0.5, 1.2)),
    "needs a mean factor of 0 for kind = 1, outside": rp.calibrate({"kind": {1: 0, 2: 9_000}}, "logit", (0.5, 2)),
    "margin 'x' misses the total of x by .* bounds may be too narrow": rp.calibrate({"x": 1e6}, "logit", (0.5, 2)),
    "makes the main weight negative in [0-9]+ rows": rp.calibrate({"group": GROUPS, "x": 14 * SIZE}),
    "needs 'gaps' in every row that has weight, and it is missing in 3 rows": rp.calibrate({"gaps": 5}),
    "'zero' is infinite in some row, or 0 in all": rp.calibrate({"zero": 5}),
    "'group'.*number": rp.calibrate({"group": 5}),
    "'kind' must be 1 or true .* but is '2' in": rp.nonresponse("kind"),
    "class of all rows has no respondent with weight in the full sample": rp.nonresponse("never"),
    "class of kind = 2 has no respondent with weight in replicate 3": rp.nonresponse("only_third", "kind"),
    "total of kind = 1 in the full sample: the mean weight there lies outside": rp.trim(50, within="kind"),
    "total of all rows in replicate [0-9]+": rp.trim(1.001, relative=True),
}


@pytest.mark.sampled
@pytest.mark.parametrize("message", ON_THE_DATA)
def test_when_the_step_is_solved(message):
    with pytest.raises(rp.ReplicateError, match=message):
        SURVEY.adjust(ON_THE_DATA[message])


def test_replicates_generated_later_are_refused_too():
    survey = rp.Survey(FRAME, **DESIGN).adjust(rp.rake({"rare": {0: 14_000, 1: 1_000}}))
    with pytest.raises(rp.ReplicateError, match=r"rare = 1, and replicate 3 has no .*brr\(fay=0.5\)"):
        survey.with_replicates(rp.jackknife())


def test_a_number_that_only_a_replicate_needs():
    frame = FRAME.with_columns(r1="w", r2="w", w=pl.col("w") * (pl.col("id") > 2))
    with pytest.raises(rp.ReplicateError, match="missing in rows of replicate 1"):
        rp.Survey(frame, weight="w", replicates="r[12]", method="jk1").adjust(rp.calibrate({"gaps": 1e5}))


def test_no_weight_at_all():
    with pytest.raises(rp.ReplicateError, match="no weight to adjust in the full sample"):
        rp.Survey(FRAME, weight="zero").adjust(rp.rake({"kind": KINDS}))


def test_only_a_step_that_moves_earlier_controls_warns():
    with pytest.warns(rp.ReplicateWarning, match=r"controls of poststratify\(group\): later steps moved group = . by"):
        SURVEY.adjust(rp.poststratify("group", GROUPS), rp.trim(150))
    SURVEY.adjust(rp.poststratify("group", SHARES), rp.poststratify("zero", {0: 1e6}))
    SURVEY.adjust(rp.poststratify("group", GROUPS), rp.trim(150, within="group"))


def test_percentages_are_not_silently_taken_as_totals():
    with pytest.warns(rp.ReplicateWarning, match="sum to 100, and are taken as totals"):
        rp.poststratify("kind", {1: 48.5, 2: 51.5})
    assert repr(rp.poststratify("kind", {1: 48.5, 2: 51.5}, shares=False)) == "poststratify(kind)"
