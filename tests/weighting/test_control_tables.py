"""Files of control totals, with their columns in any order and with others beside them. All data is synthetic."""

import polars as pl
import pytest

import replicate as rp
from replicate.cli import main

ROWS = pl.DataFrame({"sex": [1, 1, 2, 2], "n": [1, 2, 1, 2], "w": [1.0, 2, 3, 4]})


def totals(step, by="sex"):
    return rp.Survey(ROWS, weight="w").adjust(step).estimate(rp.count(), by=by).to_polars()["estimate"].to_list()


@pytest.mark.sampled
@pytest.mark.parametrize(
    "text",
    [
        "sex,persons\n1,400\n2,600\n",
        "persons,sex\n400,1\n600,2\n",
        "sex,persons,source\n1,400,census\n2,600,census\n",
        "label,SEX,persons\nmen,1,400\nwomen,2,600\n",
        ",year,sex,total,percent\n0,2020,1,400,40\n1,2020,2,600,60\n",
    ],
)
def test_the_surveys_columns_tell_the_margin(text, tmp_path):
    (path := tmp_path / "sex.csv").write_text(text)
    by_size = pl.DataFrame({"n": [1, 2], "homes": [300, 700]})
    for step in (rp.rake([path, by_size]), rp.poststratify("sex", path)):
        assert totals(step) == pytest.approx([400, 600])
    assert totals(rp.rake([path, by_size]), "n") == pytest.approx([300, 700])


def test_a_misspelt_column_of_a_joint_margin_is_not_a_note():
    table = pl.DataFrame({"sex": [1, 1, 2, 2], "size": [1, 2, 1, 2], "total": [10, 20, 30, 40]})
    with pytest.raises(rp.ReplicateError, match="no column 'size'"):
        totals(rp.rake([table]))


def test_a_recipe_names_the_totals_where_two_columns_could_be(tmp_path, capsys):
    ROWS.write_csv(tmp_path / "rows.csv")
    (tmp_path / "sex.csv").write_text("y2010,sex,y2020\n410,1,900\n620,2,800\n")
    for file, status in (('"sex.csv"', 1), ('{ path = "sex.csv", total = "y2010" }', 0)):
        (tmp_path / "a.toml").write_text(f'data = "rows.csv"\n[[steps]]\nstep = "poststratify"\nfiles = [{file}]\n')
        assert (main(["estimate", str(tmp_path / "a.toml"), "count", "--weight", "w"]) or 0) == status
    printed = capsys.readouterr()
    assert "any of 'y2010', 'y2020' could hold the totals" in printed.err
    assert "1,030" in printed.out
