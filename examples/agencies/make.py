"""Makes small synthetic files with the column names of NHANES, the ACS and PISA, and a poll, for the manual.

python examples/agencies/make.py
"""

from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import expit

FOLDER = Path(__file__).parent
random = np.random.default_rng(1999)


def nhanes(place, cycle):
    psu = np.repeat(np.arange(30), 24)
    rows = len(psu)
    age, sex = random.integers(6, 81, rows), random.integers(1, 3, rows)
    schooling = random.choice([1, 2, 3, 4, 5, 9], rows, p=[0.1, 0.12, 0.23, 0.3, 0.24, 0.01])
    people = pl.DataFrame(
        {
            "SEQN": 1000 * (place + 1) + np.arange(rows),
            "SDDSRVYR": 9 + place,
            "SDMVSTRA": 119 + 15 * place + psu // 2,
            "SDMVPSU": 1 + psu % 2,
            "WTMEC2YR": random.integers(200_000, 680_000, rows),
            "RIAGENDR": sex,
            "RIDAGEYR": age,
            "DMDEDUC2": schooling,
        }
    ).with_columns(pl.when(pl.col("RIDAGEYR") >= 20).then("DMDEDUC2"))
    people.write_csv(FOLDER / f"DEMO_{cycle}.csv")
    level = random.normal(160 + 0.7 * age + 6 * sex - 4 * place + random.normal(0, 8, 30)[psu], 38).round()
    tested = people.select("SEQN", LBXTC=pl.Series(level, dtype=pl.Int64)).filter(random.random(rows) < 0.9)
    tested.write_csv(FOLDER / f"TCHOL_{cycle}.csv")


def acs(year):
    area = np.repeat([0, 1, 2], 80)
    rows = len(area)
    weight = random.integers(20, 70, rows)
    uninsured = random.random(rows) < np.array([0.12, 0.2, 0.36])[area] - 0.03 * (year - 2022)
    persons = {"PUMA": 100 * (area + 1), "AGEP": random.integers(0, 90, rows), "HICOV": 1 + uninsured, "PWGTP": weight}
    factors = random.choice([1 - 2**-0.5, 1, 1, 1 + 2**-0.5], (80, rows))
    replicates = {f"PWGTP{number}": (weight * each).round().astype(int) for number, each in enumerate(factors, 1)}
    pl.DataFrame(persons | replicates).write_csv(FOLDER / f"persons_{year}.csv")


def pisa():
    country = np.repeat([0, 1, 2], 120)
    rows = len(country)
    sex, weight = random.integers(1, 3, rows), 2 * random.integers(3, 9, rows)
    ability = random.normal(np.array([500, 470, 520])[country] + np.array([30, 0, -15])[country] * (sex - 1), 75)
    students = {"CNT": np.array(["AAA", "BBB", "CCC"])[country], "ST004D01T": sex, "W_FSTUWT": weight}
    values = {f"PV{number}MATH": random.normal(ability, 25).round().astype(int) for number in range(1, 11)}
    # Each zone has two schools of three students. A replicate gives one 1.5 times its weight, and the other half.
    school = np.arange(rows) // 3
    signs = random.choice([-1, 1], (80, rows // 6))[:, school // 2] * (2 * (school % 2) - 1)
    replicates = {f"W_FSTURWT{number}": weight * (2 + each) // 2 for number, each in enumerate(signs, 1)}
    pl.DataFrame(students | values | replicates).write_csv(FOLDER / "pisa.csv")


def poll():
    rows = 600
    age = (18 + 70 * random.beta(1.8, 1.5, rows)).astype(int)
    sex, degree = random.choice([1, 2], rows, p=[0.44, 0.56]), random.choice([0, 1], rows)
    approves = random.random(rows) < expit(0.2 - 0.025 * (age - 50) - 0.7 * degree)
    answers = {"id": np.arange(1, rows + 1), "sex": sex, "age": age, "degree": degree, "approves": approves.astype(int)}
    pl.DataFrame(answers).write_csv(FOLDER.parent / "weighting/poll.csv")


for place, cycle in enumerate("IJ"):
    nhanes(place, cycle)
for year in (2022, 2023):
    acs(year)
pisa()
poll()
