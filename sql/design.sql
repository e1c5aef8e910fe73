-- Reading and checking a sample. The other files need these macros, so load this one first.
--
-- Names that start with an underscore are internal. The steps of a query have one too, so that none hides your table.
-- Checks stand in WHERE clauses, because DuckDB skips a column that the caller does not select, and its error() with
-- it.

-- A stratum, PSU, group or category, with NaN as null. A name in single quotes would be one constant, and so is
-- refused.
CREATE OR REPLACE MACRO _key(value) AS CASE
    WHEN typeof(value) = 'VARCHAR' AND regexp_full_match(alias(value), '''[^'']*''')
        THEN error(alias(value) || ' is text, not a column. Write the name bare, or in double quotes.')
    WHEN typeof(value) IN ('FLOAT', 'DOUBLE') AND value::VARCHAR IN ('nan', '-nan') THEN NULL
    ELSE value
END;

-- Whether a key is null, or is several columns of which one is.
CREATE OR REPLACE MACRO _incomplete(value) AS
    value IS NULL
    OR (regexp_matches(typeof(value), '^(STRUCT|TUPLE)|\]$')
        AND regexp_matches(value::VARCHAR, '(^[(\[]|[,:] )(NULL|-?nan)[,)}\]]'));

-- The remarks that apply, as one note, or null.
CREATE OR REPLACE MACRO _note(remarks) AS nullif(list_aggregate(remarks, 'string_agg', '; '), '');

-- One row for each PSU, numbered in sort order so that nothing depends on the order of the rows. A PSU is always a pair
-- of stratum and PSU, so PSUs may be numbered alike in every stratum. `size` is the stratum's number of PSUs.
CREATE OR REPLACE MACRO _psus(source, stratum, psu) AS TABLE
WITH _found AS (
    SELECT _key(stratum) AS _stratum, _key(psu) AS _psu FROM query_table(source)
), _numbered AS MATERIALIZED (
    SELECT _stratum, _psu, count(*) AS row_count,
        dense_rank() OVER (ORDER BY _stratum) AS stratum_number,
        row_number() OVER (PARTITION BY _stratum ORDER BY _psu) AS psu_number,
        count(*) OVER (PARTITION BY _stratum) AS size
    FROM _found GROUP BY _stratum, _psu
)
SELECT * EXCLUDE row_count FROM _numbered
WHERE (
    SELECT CASE
        WHEN count(*) = 0 THEN error('The table has no rows.')
        WHEN bool_or(_incomplete(_stratum) OR _incomplete(_psu)) THEN error(format(
            'The stratum or the PSU is null or NaN in {} row(s). Fill them in, or filter those rows out first.',
            sum(row_count) FILTER (_incomplete(_stratum) OR _incomplete(_psu))))
        WHEN min(size) = 1 THEN error(format(
            'A stratum with one PSU has no variance to estimate. Lonely strata: {} (first: {}). Merge each with a '
            || 'neighbour, keeping their PSUs distinct. If you filtered the table, use domain := instead.',
            count(*) FILTER (size = 1), array_to_string(min(_stratum, 10) FILTER (size = 1)::VARCHAR[], ', ')))
        ELSE true
    END FROM _numbered
);

-- A table of factors, once it is known to fit the sample: the same PSUs, with one factor each in the replicates 1 to R.
CREATE OR REPLACE MACRO _factors(source, stratum, psu, factors) AS TABLE
WITH _given AS MATERIALIZED (
    SELECT f.stratum AS _stratum, f.psu AS _psu, f.replicate, f.factor::DOUBLE AS factor,
        f.coefficient::DOUBLE AS coefficient, f.method
    FROM query_table(factors) AS f
), _sampled AS (
    SELECT DISTINCT _key(stratum) AS _stratum, _key(psu) AS _psu FROM query_table(source)
), _coverage AS (
    SELECT _stratum, _psu, count(replicate) AS entries, count(DISTINCT replicate) AS different
    FROM _sampled LEFT JOIN _given USING (_stratum, _psu) GROUP BY ALL
), _whole AS (
    SELECT max(replicate) AS last, count(DISTINCT (_stratum, _psu)) AS psus,
        min(replicate) = 1 AND count(DISTINCT (replicate, coefficient)) = last
        AND bool_and(coalesce(isfinite(factor) AND isfinite(coefficient) AND coefficient >= 0, false)) AS sound
    FROM _given
)
FROM _given
WHERE (
    SELECT CASE
        WHEN bool_or(_incomplete(_stratum) OR _incomplete(_psu)) THEN error(
            'The stratum or the PSU is null or NaN in some rows. Fill them in, or filter those rows out first.')
        WHEN NOT bool_and(coalesce(sound AND entries = last AND different = last, false)) THEN error(
            'The factors do not fit the sample: each PSU needs one finite factor in each replicate, and each replicate '
            || 'one coefficient. Make them anew from this table, with the same stratum and psu.')
        WHEN count(*) < max(psus) THEN error(format(
            'The factors have {} PSUs, and the table only {}. Check stratum and psu. If you filtered the table, use '
            || 'domain := instead.', max(psus), count(*)))
        ELSE true
    END FROM _coverage, _whole
);

-- What an estimate needs of one row. All is widened to DOUBLE before any arithmetic, so no integer can overflow.
-- A mean is a ratio to 1. A row with a null or NaN value leaves the domain, and stays in the design.
CREATE OR REPLACE MACRO _terms(statistic, y, x, weight, "by", domain) AS {
    'weight': weight::DOUBLE,
    'y': y::DOUBLE,
    'x': if(statistic = 'ratio', x::DOUBLE, 1),
    'has_x': typeof(x) <> typeof(NULL),
    'subgroup': _key("by"),
    'inside': coalesce(domain::BOOLEAN, false),
    'used': coalesce(domain::BOOLEAN AND NOT isnan(y::DOUBLE) AND (statistic <> 'ratio' OR NOT isnan(x::DOUBLE)), false)
};

CREATE OR REPLACE MACRO _bad_weight(weight) AS NOT coalesce(isfinite(weight) AND weight >= 0, false);

CREATE OR REPLACE MACRO _refuse_weights(how_many) AS error(format(
    'The weight is null, NaN, infinite or negative in {} row(s). Correct them, or filter those rows out first.',
    how_many
));

-- The full-sample estimate of each group, from a table whose column `_row` holds _terms().
-- Variances are computed from the residuals y - slope * x, which keeps the digits of large values with a small spread.
CREATE OR REPLACE MACRO _estimates(terms, statistic) AS TABLE
WITH _sums AS MATERIALIZED (
    SELECT _row.subgroup, _row.inside,
        count(*) FILTER (_row.used) AS n,
        count(*) FILTER (_row.used AND _row.weight > 0) AS weighted_rows,
        count(*) FILTER (NOT _row.used) AS missing,
        fsum(_row.weight * _row.y) FILTER (_row.used) AS numerator,
        fsum(_row.weight * _row.x) FILTER (_row.used) AS denominator,
        count(*) FILTER (_bad_weight(_row.weight)) AS bad_weights,
        count(*) FILTER (_row.used AND (isinf(_row.y) OR isinf(_row.x))) AS infinite,
        bool_or(_row.has_x) AS has_x
    FROM query_table(terms) GROUP BY ALL
)
SELECT subgroup, n, weighted_rows, missing,
    if(statistic = 'total', numerator, numerator / nullif(denominator, 0)) AS estimate,
    if(statistic = 'total', 0, estimate) AS slope,
    if(statistic = 'total', 1, denominator) AS divisor
FROM _sums
WHERE inside AND (
    SELECT CASE
        WHEN NOT coalesce(statistic IN ('total', 'mean', 'ratio'), false)
            THEN error('statistic must be ''total'', ''mean'' or ''ratio''.')
        WHEN bool_or(has_x) <> (statistic = 'ratio')
            THEN error('A ratio needs its denominator as x := column, and no other statistic takes x.')
        WHEN sum(bad_weights) > 0 THEN _refuse_weights(sum(bad_weights))
        WHEN sum(infinite) > 0 THEN error(format(
            'y or x is infinite in {} row(s). Correct them, or leave them out with domain :=.', sum(infinite)))
        ELSE true
    END FROM _sums
)
-- Apart from the checks above, which DuckDB need not run when there is no row to return.
UNION ALL BY NAME
SELECT 0 AS n FROM _sums
HAVING CASE WHEN bool_or(inside) THEN false ELSE error('No row is in the domain. Check the table and domain :=.') END;
