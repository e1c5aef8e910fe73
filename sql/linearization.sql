-- Standard errors by linearization. Needs design.sql.

-- The totals of each group in each PSU that holds one of its rows, beside the group's estimate.
CREATE OR REPLACE MACRO _psu_totals(source, statistic, y, x, weight, stratum, psu, "by", domain) AS TABLE
WITH _input AS NOT MATERIALIZED (
    SELECT _terms(statistic, y, x, weight, "by", domain) AS _row, _key(stratum) AS _stratum, _key(psu) AS _psu
    FROM query_table(source)
), _groups AS (
    FROM _estimates('_input', statistic)
)
SELECT _groups.*, _stratum, _psu,
    coalesce(fsum(_row.weight * (_row.y - slope * _row.x)) FILTER (_row.used), 0) AS residual,
    coalesce(fsum(_row.weight * _row.x) FILTER (_row.used), 0) AS base,
    bool_or(_row.used AND _row.weight > 0) AS reached
FROM _groups LEFT JOIN _input ON _row.inside AND _row.subgroup IS NOT DISTINCT FROM subgroup
GROUP BY ALL;

-- Each group's PSUs, and its degrees of freedom: PSUs minus strata, counting those that hold a row with some weight.
CREATE OR REPLACE MACRO _extent(totals) AS TABLE
SELECT subgroup, count(*) FILTER (reached) AS psus, psus - count(DISTINCT _stratum) FILTER (reached) AS df
FROM query_table(totals) GROUP BY subgroup;

-- Why an estimate or its standard error is null, if it is.
CREATE OR REPLACE MACRO _obstacle(statistic, estimate, n, weighted_rows, one_psu) AS CASE
    WHEN n = 0 THEN 'no estimate: no row has a value'
    WHEN estimate IS NULL THEN 'no estimate: the denominator is 0'
    WHEN statistic <> 'total' AND weighted_rows = 1 THEN 'no standard error: only one row'
    WHEN statistic <> 'total' AND one_psu THEN 'no standard error: all rows lie in one PSU'
END;

-- With z the PSU totals of the rows' scores (Binder 1983), the variance is the sum over strata of
-- n / (n - 1) * sum of (z - mean z)^2. A score is y for a total, and (y - ratio * x) / total of x for a mean or ratio.
CREATE OR REPLACE MACRO linearized_se(
    source, statistic, y, weight, stratum, psu, x := NULL, by := NULL, domain := true
) AS TABLE
WITH _totals AS MATERIALIZED (
    FROM _psu_totals(source, statistic, y, x, weight, stratum, psu, "by", domain)
), _sizes AS (
    SELECT DISTINCT _stratum, size FROM _psus(source, stratum, psu)
), _scores AS (
    -- A ratio's residuals sum to 0 but for its rounding, which this takes out.
    SELECT *,
        residual - if(statistic = 'total', 0, base * sum(residual) OVER (PARTITION BY subgroup) / divisor) AS z
    FROM _totals
), _strata AS (
    -- n is that of the whole sample. The PSUs that the group misses have z = 0: the second term adds them.
    SELECT subgroup, estimate, divisor, n, weighted_rows, missing,
        size / (size - 1) * count(*) * (var_pop(z) + (1 - count(*) / size) * avg(z) ** 2) AS part
    FROM _scores LEFT JOIN _sizes USING (_stratum)
    GROUP BY subgroup, estimate, divisor, n, weighted_rows, missing, _stratum, size
), _groups AS (
    SELECT subgroup, estimate, n, weighted_rows, missing, sqrt(sum(part)) / abs(divisor) AS root
    FROM _strata GROUP BY subgroup, estimate, divisor, n, weighted_rows, missing
), _judged AS (
    SELECT g.*, df, _obstacle(statistic, estimate, n, weighted_rows, psus = 1) AS obstacle
    FROM _groups AS g JOIN (FROM _extent('_totals')) AS e ON g.subgroup IS NOT DISTINCT FROM e.subgroup
)
SELECT subgroup, estimate, if(obstacle IS NULL, root, NULL) AS se, df, n,
    _note([obstacle, nullif(missing, 0) || ' row(s) with a missing value left out']) AS note
FROM _judged
ORDER BY subgroup NULLS LAST;
