"""The command gives what the library gives, and fails with one message and a status."""

import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DESIGN, ROOT, assert_same, sample

import replicate as rp
from replicate.cli import main

DATA = (
    sample()
    .with_columns(
        population=20 + pl.col("stratum"),
        households=40,
        lonely=pl.when(pl.col("stratum") == 1).then(-pl.col("psu")).otherwise("stratum"),
        **{f"f{r}": 1 + 0.1 * ((pl.col("id") * r) % 5 - 2) for r in (1, 2, 3)},
    )
    .with_columns(**{f"r{r}": pl.col("w") * pl.col(f"f{r}") for r in (1, 2, 3)})
)
SURVEY = rp.Survey(DATA, **DESIGN)
DECLARED = "--weight w --strata stratum --psu psu"
MEAN = f"estimate data.parquet 'mean(y)' {DECLARED}"
GENERATORS = "'brr(fay=0.5), jackknife' --methods 'bootstrap(20, seed=3)'"
# Each verb that gives a table: as it is typed, and as it is called.
VERBS = {
    "estimate": (
        f"estimate data.parquet 'mean(y)' 'proportion(kind)' --by group {DECLARED}",
        lambda: SURVEY.estimate(rp.mean("y"), rp.proportion("kind"), by="group"),
    ),
    "test": (
        f"test data.parquet 'independence(group, kind, statistic=likelihood_ratio, mirror=false)' {DECLARED} "
        "--where 'x > 3' --generate paired_jackknife",
        lambda: SURVEY.with_replicates(rp.paired_jackknife()).test(
            rp.independence("group", "kind", statistic="likelihood_ratio", mirror=False), where="x > 3"
        ),
    ),
    "compare": (
        f"compare data.parquet 'ratio(y, x)' --methods {GENERATORS} --by kind --level 0.8 --deff {DECLARED}",
        lambda: SURVEY.compare(
            rp.ratio("y", "x"),
            methods=[rp.brr(fay=0.5), rp.jackknife(), rp.bootstrap(20, seed=3)],
            by="kind",
            level=0.8,
            deff=True,
        ),
    ),
}
READERS = {
    "csv": lambda content, schema: pl.read_csv(content, schema_overrides=schema),
    "json": lambda content, schema: pl.DataFrame(json.loads(content), schema_overrides=schema),
    "parquet": lambda content, _: pl.read_parquet(io.BytesIO(content)),
}


class Finished(NamedTuple):
    status: int
    output: bytes
    messages: str


@pytest.fixture(autouse=True)
def _folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("REPLICATE_TRACEBACK", raising=False)
    DATA.write_parquet("data.parquet")


@pytest.fixture
def run(capsysbinary):
    def run(line, *more):
        status = main([*shlex.split(line), *more])
        output, messages = capsysbinary.readouterr()
        return Finished(status, output, messages.decode())

    return run


@pytest.fixture
def database():
    with duckdb.connect("data.duckdb") as connection:
        connection.from_arrow(DATA.to_arrow()).create("people")


def assert_holds(content, result, kind="parquet"):
    expected = result.to_polars()
    assert_frame_equal(READERS[kind](content, expected.schema), expected, rel_tol=1e-12, abs_tol=0)


def assert_gives(run, line, result, *more):
    finished = run(line, *more, "--format", "parquet")
    assert (finished.status, finished.messages) == (0, "")
    assert_holds(finished.output, result)


def assert_refused(finished, message, status=1):
    assert (finished.status, finished.output) == (status, b"")
    assert re.fullmatch("error: .*\n", finished.messages)
    assert message in finished.messages
    # That hint comes only with an error that nothing foresaw.
    assert "REPLICATE_TRACEBACK" not in finished.messages


@pytest.mark.sampled
@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("verb", VERBS)
def test_each_format_holds_the_librarys_result_on_the_screen_and_in_a_file(run, tmp_path, verb, kind):
    line, call = VERBS[verb]
    shown = run(line, "--format", kind)
    assert (shown.status, shown.messages) == (0, "")
    assert_holds(shown.output, call(), kind)
    assert run(line, "-o", f"result.{kind}") == (0, b"", "")
    assert_holds((tmp_path / f"result.{kind}").read_bytes(), call(), kind)


@pytest.mark.sampled
@pytest.mark.parametrize("verb", VERBS)
def test_the_default_output_is_the_printed_table(run, tmp_path, verb):
    line, call = VERBS[verb]
    assert run(line).output.decode().splitlines() == repr(call()).splitlines()
    run(line, "-o", "result.txt")
    assert (tmp_path / "result.txt").read_text().splitlines() == repr(call()).splitlines()


def test_a_long_table_is_printed_whole(run):
    lines = run(MEAN, "--by", "id").output.decode().splitlines()
    assert DATA.height > 60
    assert [int(line.split()[0]) for line in lines if line[0].isdigit()] == DATA["id"].to_list()


def test_format_overrides_the_ending(run, tmp_path):
    run(MEAN, "-o", "result.csv", "--format", "json")
    assert_holds((tmp_path / "result.csv").read_bytes(), SURVEY.estimate(rp.mean("y")), "json")


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("--strata psu,stratum", {"strata": ["psu", "stratum"]}),
        ("--strata psu --strata stratum --df 3", {"strata": ["psu", "stratum"], "df": 3}),
        (
            "--strata stratum --psu psu,id --fpc population,households",
            {"strata": "stratum", "psu": ["psu", "id"], "fpc": ["population", "households"]},
        ),
        ("--strata lonely --psu psu --lonely average", {"strata": "lonely", "psu": "psu", "lonely": "average"}),
        ("--replicates 'r[0-9]{1,2}' --method sdr", {"replicates": ["r1", "r2", "r3"], "method": "sdr"}),
        ("--replicates r3,r1 --scale 0.2,0.7", {"replicates": ["r3", "r1"], "scale": [0.2, 0.7]}),
        ("--replicates r. --scale 2 --center mean", {"replicates": "r.", "scale": 2, "center": "mean"}),
        ("--replicate-factors f. --method brr --fay 0.3", {"replicate_factors": "f.", "method": "brr", "fay": 0.3}),
    ],
)
def test_design_options_are_the_arguments_of_survey(run, options, arguments):
    expected = rp.Survey(DATA, weight="w", **arguments).estimate(rp.mean("y"))
    assert_gives(run, f"estimate data.parquet 'mean(y)' --weight w {options}", expected)


def test_derived_columns_domains_level_and_variance(run):
    options = "--column 'large=x >= 8' --column 'y=y * 2' --by large,kind --where 'id > 4' --level 0.9 --deff"
    derived = rp.Survey(DATA.with_columns(large=pl.col("x") >= 8, y=2 * pl.col("y")), **DESIGN)
    expected = derived.estimate(rp.mean("y"), by=["large", "kind"], where=pl.col("id") > 4, level=0.9, deff=True)
    assert_gives(run, f"{MEAN} {options} --generate brr --variance linearization", expected)


def test_compare_takes_a_hypothesis_and_the_surveys_own_replicates(run):
    line = f"compare data.parquet 'independence(group, kind)' {DECLARED} --generate brr --methods own,jackknife"
    expected = SURVEY.with_replicates(rp.brr()).compare(
        rp.independence("group", "kind"), methods=["own", rp.jackknife()]
    )
    assert_gives(run, line, expected)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("text", "statistic"),
    [
        ("count", rp.count()),
        (" total('y') ", rp.total("y")),
        ("quantile(y, [0.4, 0.6])", rp.quantile("y", [0.4, 0.6])),
        ("proportion(group, interval=wilson)", rp.proportion("group", interval="wilson")),
        (
            "median(y) + gini(y) * variance(x) - correlation(x, y)",
            rp.median("y") + rp.gini("y") * rp.variance("x") - rp.correlation("x", "y"),
        ),
        ("1 - ratio(x, y) ** 0.5 / -4", 1 - rp.ratio("x", "y") ** 0.5 / -4),
        (
            "(mean(y).where('kind = 1') - mean(y).where('kind = 2')).alias(gap)",
            (rp.mean("y").where("kind = 1") - rp.mean("y").where("kind = 2")).alias("gap"),
        ),
    ],
)
def test_the_statistic_language_builds_the_librarys_statistics(run, text, statistic):
    assert_gives(run, f"estimate data.parquet {DECLARED}", SURVEY.estimate(statistic), text)


def test_names_are_taken_as_typed(run):
    # Python would read the micro sign in an identifier as the Greek letter.
    dose = "\N{MICRO SIGN}g"
    frame = DATA.rename({"y": dose, "x": "net pay", "group": "a,b"})
    frame.write_parquet("odd.parquet")
    expected = rp.Survey(frame, **DESIGN).estimate(rp.ratio(dose, "net pay"), by="a,b")
    assert_gives(run, f"estimate odd.parquet --by a,b {DECLARED}", expected, f"ratio({dose}, 'net pay')")


@pytest.mark.sampled
@pytest.mark.parametrize(
    "text",
    [
        "open('ran', 'w')",
        "mean(open('ran', 'w'))",
        "mean(y, key=open('ran', 'w'))",
        "__import__('pathlib').Path('ran').touch()",
        "mean(y).where(open('ran', 'w'))",
        "mean(f\"{open('ran', 'w')}\")",
        "[open('ran', 'w') for _ in 'a']",
        "(lambda: open('ran', 'w'))()",
        "mean(y); open('ran', 'w')",
        "mean(y).__class__()",
        "Survey('data.parquet').write('ran')",
    ],
)
def test_text_in_the_language_is_never_run(run, tmp_path, text):
    for line in (
        "estimate data.parquet",
        "test data.parquet",
        f"{MEAN} --generate",
        "compare data.parquet count --methods",
    ):
        assert_refused(run(line, text), "Cannot read")
    assert [path.name for path in tmp_path.iterdir()] == ["data.parquet"]


@pytest.mark.parametrize("name", ["weighted.parquet", "weighted.csv"])
def test_written_weights_open_with_no_option(run, name):
    finished = run(f"weights data.parquet {DECLARED} --generate 'brr(fay=0.5)' -o {name}")
    assert finished[:2] == (0, b"")
    assert finished.messages == f"Wrote 8 replicate weights to {name}.\n"
    assert_gives(run, f"estimate {name} 'mean(y)'", SURVEY.with_replicates(rp.brr(fay=0.5)).estimate(rp.mean("y")))


@pytest.mark.slow
@pytest.mark.usefixtures("database")
@pytest.mark.parametrize("target", ["data.duckdb", "other.duckdb"])
def test_a_duckdb_table_is_read_and_weights_are_written_beside_it_or_elsewhere(run, target):
    source = f"data.duckdb --table people {DECLARED}"
    assert_gives(run, f"estimate {source} 'mean(y)'", SURVEY.estimate(rp.mean("y")))
    assert run(f"weights {source} --generate brr -o {target} --output-table weighted").status == 0
    expected = SURVEY.with_replicates(rp.brr()).estimate(rp.mean("y"))
    assert_gives(run, f"estimate {target} --table weighted 'mean(y)'", expected)


@pytest.mark.slow
@pytest.mark.usefixtures("database")
def test_overwrite_replaces_one_duckdb_table_and_leaves_the_others(run):
    line = f"weights data.parquet {DECLARED} -o data.duckdb --output-table weighted --generate"
    run(line, "brr")
    for options, count in (([], 8), (["--overwrite"], 12)):
        assert run(line, "jackknife", *options).status == (0 if options else 1)
        with duckdb.connect("data.duckdb") as connection:
            assert len(rp.Survey(rp.table(connection, "weighted")).coefficients) == count
            assert_frame_equal(connection.table("people").pl(), DATA)


def test_a_failed_write_leaves_no_new_duckdb_file(run, tmp_path):
    line = f"weights data.parquet {DECLARED} --generate brr -o new.duckdb --output-table absent.weighted"
    assert_refused(run(line), "absent")
    assert [path.name for path in tmp_path.iterdir()] == ["data.parquet"]


@pytest.mark.parametrize("line", [MEAN, f"weights data.parquet {DECLARED} --generate brr"])
def test_a_file_is_replaced_only_with_overwrite(run, tmp_path, line):
    path = tmp_path / "taken.parquet"
    path.write_text("keep")
    assert_refused(run(line, "-o", path.name), "--overwrite")
    assert path.read_text() == "keep"
    assert run(line, "-o", path.name, "--overwrite").status == 0
    assert pl.read_parquet(path).height == (1 if line == MEAN else DATA.height)


def test_weights_can_replace_the_file_they_are_made_from(run):
    assert run(f"weights data.parquet {DECLARED} --generate brr -o data.parquet --overwrite").status == 0
    surveys = rp.Survey("data.parquet"), SURVEY.with_replicates(rp.brr())
    assert_same(*(survey.estimate(rp.mean("y")) for survey in surveys))


@pytest.mark.slow
@pytest.mark.parametrize("command", ["estimate", "test", "compare", "weights"])
def test_help_has_examples_and_they_run(run, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "120")
    homes = pl.read_csv(ROOT / "examples" / "households.csv")
    homes.write_csv("homes.csv")
    people = DATA.select(PWGTP="w", PINCP="y", SEX="kind", **{f"PWGTP{n + 1}": f"r{n % 2 + 1}" for n in range(80)})
    people.write_csv("acs.csv")
    Path("recipe.toml").write_text(
        'data = "homes.csv"\n[design]\nstrata = "stratum"\npsu = "psu"\n'
        '[replicates]\ngenerate = "brr"\n[output]\npath = "from-recipe.parquet"\n'
    )
    if command != "weights":
        weighted = SURVEY.with_columns(sex="kind", a="kind", b='"group"').with_replicates(rp.brr())
        weighted.write("weighted.parquet")
        with duckdb.connect("survey.duckdb") as connection:
            weighted.write(rp.table(connection, "weighted"))
    finished = run(f"{command} --help")
    text = re.sub(r"\\\s*\n", " ", re.sub(r"\x1b\[[0-9;]*m", "", finished.output.decode()))
    examples = re.findall(rf"^ *replicate ({command}.*)", text, re.MULTILINE)
    assert finished.status == 0
    assert examples
    for example in examples:
        finished = run(example)
        assert finished.status == 0, (example, finished.messages)


def test_version(run):
    assert run("--version").output.decode().strip() == rp.__version__


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate absent.parquet count", "There is no file 'absent.parquet'"),
        ("estimate data.parquet", "at least one statistic, such as mean("),
        ("estimate data.parquet 'mean(yy)'", "Did you mean 'y'?"),
        ("estimate data.parquet 'mean(y'", "not well formed"),
        ("estimate data.parquet 'average(y)'", "'average' is not known"),
        ("estimate data.parquet 'mean(x, y)'", "Cannot read 'mean(x, y)'"),
        ("estimate data.parquet 'mean(x + y)'", "use --column"),
        ("estimate data.parquet 'mean(y) * (1 / 0)'", "arithmetic is undefined"),
        ("estimate data.parquet 'mean(y) * 9 ** 9 ** 9'", "arithmetic is undefined"),
        ("estimate data.parquet 3", "nothing to compute"),
        ("test data.parquet 'mean(y)'", "'goodness_of_fit', 'independence'"),
        (f"{MEAN} --level 95", "between 0 and 1"),
        (f"{MEAN} --where 'x >'", "not a SQL expression"),
        (f"{MEAN} --column adult", "NAME=SQL"),
        (f"{MEAN} --variance replication", '--generate "jackknife()"'),
        (f"{MEAN} --replicates r.", "Pass --method as one of"),
        (f"{MEAN} --replicates r. --scale half", "--scale takes a number"),
        ("estimate data.parquet count --strata lonely --psu psu", "--lonely 'certainty'"),
        (f"{MEAN} -o result.xyz", "Add --format"),
        (f"{MEAN} -o absent/result.csv", "absent"),
        (f"{MEAN} --table people", "--table needs such a file"),
        ("estimate absent.duckdb count", "needs --table NAME"),
        ("estimate absent.duckdb count --table people", "Cannot open 'absent.duckdb'"),
        ("weights data.parquet -o out.parquet", "no replicates to write"),
        ("weights data.parquet --generate jackknife -o out.duckdb", "needs --output-table"),
    ],
)
def test_an_error_is_one_line_with_status_one_and_leaves_no_file(run, tmp_path, line, message):
    assert_refused(run(line), message)
    assert [path.name for path in tmp_path.iterdir()] == ["data.parquet"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("guess data.parquet", "guess"),
        ("estimate", "DATA"),
        (f"{MEAN} --wieght w", "--wieght"),
        (f"{MEAN} --level high", "high"),
        (f"{MEAN} --format xml", "xml"),
        (f"{MEAN} --by", "--by"),
        ("weights data.parquet --generate brr", "--output"),
    ],
)
def test_wrong_usage_has_status_two(run, line, message):
    assert_refused(run(line), message, status=2)


def fail_with(monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(rp.Survey, "estimate", fail)


def test_an_interruption_has_status_130(run, monkeypatch):
    fail_with(monkeypatch, KeyboardInterrupt())
    assert_refused(run(MEAN), "Interrupted", status=130)


def test_an_unforeseen_error_shows_its_traceback_only_on_request(run, monkeypatch):
    fail_with(monkeypatch, RuntimeError("first line\nsecond line"))
    assert run(MEAN) == (1, b"", "error: RuntimeError: first line. Set REPLICATE_TRACEBACK=1 to see where.\n")
    monkeypatch.setenv("REPLICATE_TRACEBACK", "1")
    with pytest.raises(RuntimeError, match="first line"):
        run(MEAN)


def test_a_warning_is_one_line_and_stays_out_of_the_output(run):
    finished = run(
        f"estimate data.parquet 'median(y, interval=replicate)' {DECLARED} --generate jackknife --format json"
    )
    assert finished.status == 0
    assert re.fullmatch("warning: .*inconsistent.*\n", finished.messages)
    assert len(json.loads(finished.output)) == 1


@pytest.mark.slow
def test_control_characters_never_reach_the_terminal(run):
    label, spelled = "\x1b[2J\r\n\x07\x9b\u202e", r"\x1b[2J\r\n\x07\x9b\u202e"
    DATA.with_columns(pl.col("group").replace("a", label).alias(label)).write_parquet("odd.parquet")
    texts = [
        run("estimate odd.parquet count --by", label).output.decode(),
        run("estimate odd.parquet", f"proportion({label!r})").output.decode(),
        run("estimate odd.parquet count --strata", label, "--psu", "group").messages,
        run("estimate odd.parquet count", f"--{label}").messages,
        run(f"weights odd.parquet {DECLARED} --generate brr -o out.duckdb --output-table", label).messages,
    ]
    for text in texts:
        assert spelled in text
        assert text.replace("\n", "").isprintable()


def test_csv_guards_formulas_unless_raw(run):
    line = f"{MEAN} --column \"label='=1+1'\" --by label --format csv"
    assert pl.read_csv(run(line).output)["label"].item() == "'=1+1"
    assert pl.read_csv(run(line, "--raw").output)["label"].item() == "=1+1"


@pytest.mark.slow
def test_the_module_runs_as_a_program_and_passes_on_its_status(tmp_path):
    command = [sys.executable, "-m", "replicate", "estimate", tmp_path / "data.parquet", *DECLARED.split()]
    good = subprocess.run([*command, "mean(y)", "--format", "csv"], cwd=ROOT, capture_output=True)
    assert (good.returncode, good.stderr) == (0, b"")
    assert_holds(good.stdout, SURVEY.estimate(rp.mean("y")), "csv")
    bad = subprocess.run([*command, "mean(absent)"], cwd=ROOT, capture_output=True, text=True)
    assert_refused(Finished(bad.returncode, bad.stdout.encode(), bad.stderr), "'absent' is not in the data")
