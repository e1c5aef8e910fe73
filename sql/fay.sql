-- Fay's (1985) jackknifed chi-square test of independence in a two-way table, and below it the corrected test.
-- Needs the four other files of macros.
--
-- With Y the table of weighted totals, D_r a replicate's table minus Y, and X the chi-square statistic on k df:
--
--     P_r = X(Y + D_r) - X(Y)      K = sum of c_r P_r      V = sum of c_r P_r^2
--     X_J = (sqrt(X(Y)) - sqrt(max(K, 0))) / sqrt(V / (8 X(Y)))
--     p   = Pr(chi-square(k) > max(0, sqrt(k) + X_J / sqrt(2))^2)
--
-- That needs small deviations that cancel. So each D_r is multiplied by `shrink` (and c_r divided by its square), and
-- with `mirror` is used with both signs at half of c_r. Both are this library's additions to the test.

CREATE OR REPLACE MACRO _gamma_term(shape, half) AS exp(shape * ln(half) - half - lgamma(shape + 1));

-- erfc(sqrt(half)), which DuckDB lacks: by its series near 0, and by its continued fraction in the tail.
CREATE OR REPLACE MACRO _erfc_of_root(half) AS CASE
    WHEN half < 2 THEN 1 - list_sum([_gamma_term(_j + 0.5::DOUBLE, half) FOR _j IN range(40)])
    ELSE exp(-half) / sqrt(pi())
        / list_reduce(range(200, 0, -1)::DOUBLE[], lambda _rest, _j: sqrt(half) + _j / 2 / _rest)
END;

-- Pr(chi-square > value) for whole degrees of freedom. It is a sum of positive terms, so tiny p-values keep their
-- digits.
CREATE OR REPLACE MACRO _chi_square_tail(value, df) AS CASE
    WHEN value <= 0 THEN 1
    WHEN value > 0 THEN least(1,
        if(df % 2 = 1, _erfc_of_root(value / 2), 0)
        + coalesce(list_sum([_gamma_term(_twice / 2, value / 2) FOR _twice IN range(df % 2, df - 1, 2)]), 0))
END;

-- A cell's part in X; NaN where it has none, as with a negative total.
CREATE OR REPLACE MACRO _cell_term(statistic, observed, fitted) AS CASE
    WHEN observed = 0 AND fitted = 0 THEN 0
    WHEN fitted <= 0 OR isnan(fitted) THEN 'NaN'::DOUBLE
    WHEN statistic = 'pearson' THEN (observed - fitted) ** 2 / fitted
    WHEN observed < 0 THEN 'NaN'::DOUBLE
    WHEN observed = 0 THEN 2 * fitted
    ELSE 2 * (observed * ln(observed / fitted) - (observed - fitted))
END;

CREATE OR REPLACE MACRO _cell("by", a, b) AS CASE
    WHEN alias(a) = alias(b) THEN error('a and b must be two different columns.')
    ELSE {'part': _key("by"), 'first': _key(a), 'second': _key(b)}
END;

-- The deviations of the totals of 1 by _cell(), with the cell's parts as columns. The next two macros read these.
CREATE OR REPLACE MACRO _cell_totals(deviations) AS TABLE
SELECT subgroup.part, subgroup.first, subgroup.second, estimate, n, replicate, coefficient, method, deviation,
    subgroup.first IS NOT NULL AND subgroup.second IS NOT NULL AS complete
FROM query_table(deviations);

-- Every pair of the levels that have weight in the group: an empty cell counts too.
CREATE OR REPLACE MACRO _cell_grid(cells) AS TABLE
WITH _filled AS MATERIALIZED (
    FROM query_table(cells) WHERE replicate = 1 AND complete AND estimate > 0
)
SELECT r.part, r.first, c.second
FROM (SELECT DISTINCT part, first FROM _filled) AS r
JOIN (SELECT DISTINCT part, second FROM _filled) AS c ON r.part IS NOT DISTINCT FROM c.part;

-- Each group's rows, used and left out, and the degrees of freedom of its table.
CREATE OR REPLACE MACRO _table_shapes(cells) AS TABLE
SELECT part, coalesce(sum(n) FILTER (complete), 0)::BIGINT AS used, sum(n) FILTER (NOT complete) AS missing,
    greatest(count(DISTINCT first) FILTER (complete AND estimate > 0) - 1, 0)
    * greatest(count(DISTINCT second) FILTER (complete AND estimate > 0) - 1, 0) AS k
FROM query_table(cells) WHERE replicate = 1 GROUP BY part;

-- The test of each group, from the deviations of the totals of 1 by _cell().
CREATE OR REPLACE MACRO _fay(deviations, statistic, shrink, mirror) AS TABLE
WITH _all AS MATERIALIZED (
    FROM _cell_totals(deviations)
), _moves AS (
    -- Replicate 0 is the table itself.
    SELECT DISTINCT replicate, coefficient, method, unnest(if(mirror, [1, -1], [1])) * shrink::DOUBLE AS step FROM _all
    UNION ALL SELECT 0, 0, NULL, 0
), _tables AS (
    SELECT g.*, m.*, coalesce(c.estimate, 0) AS total, total + step * coalesce(c.deviation, 0) AS moved,
        if(abs(moved) <= 1e-11 * total, 0, moved) AS observed  -- a cell that is emptied, but for rounding
    FROM (FROM _cell_grid('_all')) AS g CROSS JOIN _moves AS m
    LEFT JOIN _all AS c ON c.part IS NOT DISTINCT FROM g.part AND c.first = g.first AND c.second = g.second
        AND c.replicate = greatest(m.replicate, 1)
), _fitted AS (
    SELECT *, sum(observed) OVER one_table AS moved_sum, sum(total) OVER one_table AS total_sum,
        sum(observed) OVER (PARTITION BY part, replicate, step, first)
        * sum(observed) OVER (PARTITION BY part, replicate, step, second) / moved_sum AS fitted
    FROM _tables WINDOW one_table AS (PARTITION BY part, replicate, step)
), _values AS (
    SELECT part, replicate, coefficient, method, sum(_cell_term(statistic, observed, fitted)) AS value,
        max(total_sum) AS total_sum, max(abs(observed * total_sum - total * moved_sum) / total_sum ** 2) AS share_change
    FROM _fitted GROUP BY part, replicate, coefficient, method, step
), _changes AS (
    -- A replicate counts with both signs or not at all: one alone would put its linear term into K.
    SELECT *, max(value) FILTER (replicate = 0) OVER (PARTITION BY part) AS chi_square, value - chi_square AS change,
        bool_and(isfinite(value)) OVER (PARTITION BY part, replicate) AS defined
    FROM _values
), _moments AS (
    SELECT part, max(chi_square) AS observed, max(total_sum) AS whole, max(share_change) / shrink AS movement,
        count(DISTINCT replicate) FILTER (NOT defined) AS undefined,
        _make_up(max(method), count(*), count(*) FILTER (defined))
            / shrink::DOUBLE ** 2 / if(mirror, 2, 1) AS multiplier,
        multiplier * sum(coefficient * change) FILTER (defined) AS bias,
        multiplier * sum(coefficient * change ** 2) FILTER (defined) AS spread
    FROM _changes WHERE replicate > 0 GROUP BY part
), _judged AS (
    SELECT s.*, undefined, observed <= 1e-20 * whole AS exact,
        CASE
            WHEN k = 0 THEN 'no test: a or b takes fewer than two levels'
            WHEN movement < 1e-10 THEN 'no test: the table shows no sampling variance'
            WHEN NOT exact AND coalesce(spread, 0) = 0 THEN 'no test: no replicate changes the statistic'
        END AS obstacle,
        if(obstacle IS NULL AND NOT exact,
            (sqrt(observed) - sqrt(greatest(bias, 0))) / sqrt(spread / (8 * observed)), NULL) AS jackknifed,
        if(exact, 0, greatest(0, sqrt(k) + jackknifed / sqrt(2)) ** 2) AS referred
    FROM (FROM _table_shapes('_all')) AS s LEFT JOIN _moments AS m ON s.part IS NOT DISTINCT FROM m.part
)
SELECT part AS subgroup, jackknifed AS statistic, nullif(k, 0) AS df,
    if(obstacle IS NULL, _chi_square_tail(referred, k), NULL) AS p_value, used AS n,
    _note([
        coalesce(obstacle, if(exact, 'the table fits exactly',
            nullif(undefined, 0) || ' undefined replicate(s) left out')),
        missing || ' row(s) with a missing value left out'
    ]) AS note
FROM _judged
WHERE CASE
    WHEN NOT coalesce(statistic IN ('pearson', 'likelihood_ratio'), false)
        THEN error('statistic must be ''pearson'' or ''likelihood_ratio''.')
    WHEN NOT coalesce(shrink BETWEEN 0.001 AND 1, false) THEN error('shrink must be from 0.001 to 1.')
    WHEN mirror IS NULL THEN error('mirror must be true or false.')
    ELSE true
END;

-- From a table of factors. A group with no design degrees of freedom has no test.
CREATE OR REPLACE MACRO fay_test(
    source, a, b, weight, stratum, psu, factors,
    by := NULL, domain := true, statistic := 'pearson', shrink := 0.05, mirror := true
) AS TABLE
WITH _deviations AS (
    FROM _generated(source, 'total', 1, NULL, weight, stratum, psu, factors, _cell("by", a, b), domain)
), _input AS (
    SELECT _key("by") AS _part, _key(stratum) AS _stratum, _key(psu) AS _psu,
        domain::BOOLEAN AND weight::DOUBLE > 0 AND _key(a) IS NOT NULL AND _key(b) IS NOT NULL AS _counts
    FROM query_table(source)
), _testable AS (
    SELECT _part, true AS enough FROM _input WHERE _counts
    GROUP BY _part HAVING count(DISTINCT (_stratum, _psu)) > count(DISTINCT _stratum)
)
SELECT subgroup, if(enough, t.statistic, NULL) AS statistic, df, if(enough, p_value, NULL) AS p_value, n,
    if(enough OR df IS NULL, note, 'no test: too few PSUs hold these rows') AS note
FROM (FROM _fay('_deviations', statistic, shrink, mirror)) AS t
LEFT JOIN _testable ON subgroup IS NOT DISTINCT FROM _part
ORDER BY subgroup NULLS LAST;

-- From columns of finished weights, declared as for supplied_se.
CREATE OR REPLACE MACRO supplied_fay_test(
    source, a, b, weight, replicates, method := NULL, fay := 0, scale := NULL,
    by := NULL, domain := true, statistic := 'pearson', shrink := 0.05, mirror := true
) AS TABLE
WITH _deviations AS (
    FROM _supplied(source, 'total', 1, NULL, weight, replicates, method, fay, scale, _cell("by", a, b), domain)
)
FROM _fay('_deviations', statistic, shrink, mirror) ORDER BY subgroup NULLS LAST;

-- The corrected test, which is this library's own: see docs/methods/chi-square.md. With p the shares, e the fitted ones,
-- z = (p - e) / sqrt(e), and u_r the first-order change of p - e in replicate r, over sqrt(e):
--
--     X = z'z      K = sum of c_r u_r'u_r      s^2 = sum of c_r (z'u_r)^2 / X      x = sqrt(2) (sqrt(X) - sqrt(K)) / s
--
-- Its p-value on v design df is the mean of Pr(F(k, kv) > max(0, 1 + x sqrt(U / 2))^2) for U ~ Beta(v/2, (k - 1)v/2).

-- The incomplete beta function by its continued fraction, which converges for x below the mean.
CREATE OR REPLACE MACRO _lower_beta(x, a, b) AS
    exp(a * ln(x) + b * ln(1 - x) + lgamma(a + b) - lgamma(a + 1) - lgamma(b))
    / list_reduce(list_prepend(1, range(150, -1, -1))::DOUBLE[], lambda _rest, _m:
        1 - (a + _m) * (a + b + _m) * x / ((a + 2 * _m) * (a + 2 * _m + 1))
        / (1 + (_m + 1) * (b - _m - 1) * x / ((a + 2 * _m + 1) * (a + 2 * _m + 2)) / _rest));

-- The p-value for each row of a table of part, x, k and v, by the trapezoid rule on a stretched logit of U.
CREATE OR REPLACE MACRO _corrected_tail(statistics) AS TABLE
WITH _nodes AS (
    SELECT part, k * v / 2 AS a, k / 2 AS b, step / 50 AS stretch,
        if(k = 1, 0, sqrt(2 / v * k / (k - 1)) * sinh(stretch) - ln(greatest(k - 1, 1))) AS logit,
        if(k = 1, 0, -ln(1 + exp(-logit))) AS log_share,
        v / 2 * (k * log_share - (k - 1) * logit) AS log_density,
        v / (v + greatest(0, 1 + x * exp(log_share / 2) / sqrt(2)) ** 2) AS point
    FROM query_table(statistics), range(-275, 276) AS _steps(step) WHERE x IS NOT NULL
), _tails AS (
    SELECT part, cosh(stretch) * exp(log_density - max(log_density) OVER (PARTITION BY part)) AS mass, CASE
        WHEN point >= 1 - 1e-15 THEN 1
        WHEN point < (a + 1) / (a + b + 2) THEN _lower_beta(point, a, b)
        ELSE 1 - _lower_beta(1 - point, b, a)
    END AS tail
    FROM _nodes
)
SELECT part, least(1, sum(mass * tail) / sum(mass)) AS p_value FROM _tails GROUP BY part;

-- The test of each group, from the deviations of the totals of 1 by _cell(), and a table of each part's design df, v.
CREATE OR REPLACE MACRO _fay_corrected(deviations, degrees) AS TABLE
WITH _all AS MATERIALIZED (
    FROM _cell_totals(deviations)
), _tables AS (
    SELECT g.*, m.*, coalesce(c.estimate, 0) AS total, total + coalesce(c.deviation, 0) AS moved
    FROM (FROM _cell_grid('_all')) AS g CROSS JOIN (SELECT DISTINCT replicate, coefficient, method FROM _all) AS m
    LEFT JOIN _all AS c ON c.part IS NOT DISTINCT FROM g.part AND c.first = g.first AND c.second = g.second
        AND c.replicate = m.replicate
), _shares AS (
    SELECT *, sum(total) OVER one_table AS whole, sum(moved) OVER one_table AS moved_whole, total / whole AS share,
        if(abs(moved_whole) > 1e-11 * whole, moved / moved_whole - share, NULL) AS change
    FROM _tables WINDOW one_table AS (PARTITION BY part, replicate)
), _residuals AS (
    SELECT *, sum(share) OVER one_row AS row_share, sum(share) OVER one_column AS column_share,
        sum(change) OVER one_row AS row_change, sum(change) OVER one_column AS column_change,
        (share - row_share * column_share) / sqrt(row_share * column_share) AS z,
        (change - row_share * column_change - row_change * column_share) / sqrt(row_share * column_share) AS u
    FROM _shares
    WINDOW one_row AS (PARTITION BY part, replicate, first), one_column AS (PARTITION BY part, replicate, second)
), _replicates AS (
    SELECT part, coefficient, method, sum(z * z) AS zz, sum(u * u) AS uu, sum(z * u) AS zu
    FROM _residuals GROUP BY part, replicate, coefficient, method
), _moments AS (
    SELECT part, max(zz) AS observed, count(*) - count(uu) AS undefined,
        _make_up(max(method), count(*), count(uu)) AS multiplier, multiplier * sum(coefficient * uu) AS expected,
        multiplier * sum(coefficient * zu ** 2) / nullif(observed, 0) AS spread
    FROM _replicates GROUP BY part
), _judged AS MATERIALIZED (
    SELECT s.*, v::DOUBLE AS v, undefined, observed <= 1e-20 * expected AS exact,
        CASE
            WHEN k = 0 THEN 'no test: a or b takes fewer than two levels'
            WHEN coalesce(v, 0) < 1 THEN 'no test: too few PSUs hold these rows'
            WHEN coalesce(expected, 0) * used <= 1e-9 * k THEN 'no test: the table shows no sampling variance'
            WHEN NOT exact AND spread <= 1e-12 * expected
                THEN 'no test: the departure from the hypothesis shows no sampling variance'
        END AS obstacle,
        if(obstacle IS NULL AND NOT exact, (sqrt(observed) - sqrt(expected)) * sqrt(2 / spread), NULL) AS x
    FROM (FROM _table_shapes('_all')) AS s LEFT JOIN _moments AS m ON s.part IS NOT DISTINCT FROM m.part
    LEFT JOIN query_table(degrees) AS d ON s.part IS NOT DISTINCT FROM d.part
)
SELECT j.part AS subgroup, x AS statistic, nullif(k, 0) AS df,
    if(obstacle IS NULL AND exact, 1, p_value) AS p_value, used AS n,
    _note([
        coalesce(obstacle, if(exact, 'the table fits exactly',
            nullif(undefined, 0) || ' undefined replicate(s) left out')),
        missing || ' row(s) with a missing value left out'
    ]) AS note
FROM _judged AS j LEFT JOIN (FROM _corrected_tail('_judged')) AS t ON j.part IS NOT DISTINCT FROM t.part;

-- From a table of factors. The design's df are the PSUs less the strata that hold a row, and at most the replicates.
CREATE OR REPLACE MACRO fay_corrected_test(source, a, b, weight, stratum, psu, factors, by := NULL, domain := true)
AS TABLE
WITH _deviations AS MATERIALIZED (
    FROM _generated(source, 'total', 1, NULL, weight, stratum, psu, factors, _cell("by", a, b), domain)
), _input AS (
    SELECT _key("by") AS _part, _key(stratum) AS _stratum, _key(psu) AS _psu,
        domain::BOOLEAN AND weight::DOUBLE > 0 AND _key(a) IS NOT NULL AND _key(b) IS NOT NULL AS _counts
    FROM query_table(source)
), _degrees AS (
    SELECT _part AS part,
        count(DISTINCT (_stratum, _psu)) - count(DISTINCT _stratum) AS of_design,
        least(of_design, (SELECT max(replicate) FROM _deviations)) AS v
    FROM _input WHERE _counts GROUP BY _part
)
FROM _fay_corrected('_deviations', '_degrees') ORDER BY subgroup NULLS LAST;

-- From columns of finished weights, declared as for supplied_se. `design_df` replaces the replicates less one.
CREATE OR REPLACE MACRO supplied_fay_corrected_test(
    source, a, b, weight, replicates, method := NULL, fay := 0, scale := NULL,
    by := NULL, domain := true, design_df := NULL
) AS TABLE
WITH _deviations AS MATERIALIZED (
    FROM _supplied(source, 'total', 1, NULL, weight, replicates, method, fay, scale, _cell("by", a, b), domain)
), _degrees AS (
    SELECT subgroup.part, CASE
        WHEN design_df IS NULL THEN max(df)
        WHEN design_df::DOUBLE BETWEEN 1 AND 1e6 THEN design_df::DOUBLE
        ELSE error('design_df must be from 1 to 1,000,000.')
    END AS v
    FROM _deviations GROUP BY subgroup.part
)
FROM _fay_corrected('_deviations', '_degrees') ORDER BY subgroup NULLS LAST;
