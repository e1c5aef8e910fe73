-- Making replicate weights. Needs design.sql.
--
-- A generator returns a table of factors, with a row for each PSU in each replicate:
--
--     stratum, psu   the PSU
--     replicate      1 to R
--     factor         what multiplies the main weight of the PSU's rows
--     coefficient    c_r in the variance, sum of c_r (t_r - t)^2
--     method         'brr', 'jkn' or 'bootstrap'
--
-- PSUs count as drawn with replacement. Make the factors from the whole sample, never from a part of it.

CREATE OR REPLACE MACRO _require_fay(fay) AS
    CASE WHEN fay >= 0 AND fay < 1 THEN true ELSE error('fay must be at least 0 and below 1.') END;

CREATE OR REPLACE MACRO _is_whole(number, least) AS
    coalesce(isfinite(number::DOUBLE) AND number::DOUBLE = floor(number::DOUBLE) AND number::DOUBLE >= least, false);

-- Rows 1 and up of a Hadamard matrix, one for each stratum; row 0 is constant and is left out. The matrix is Paley's,
-- for a prime q of the form 4k + 3 (or q = 1), doubled in Sylvester's way. The smallest such order above the strata is
-- taken.
CREATE OR REPLACE MACRO _hadamard(design) AS TABLE
WITH _needed AS (
    SELECT max(stratum_number) AS strata FROM query_table(design)
), _candidates AS (
    SELECT strata, unnest([1] || range(3, 2 * strata + 1, 4)) AS q FROM _needed
), _chosen AS MATERIALIZED (
    SELECT strata, q, (q + 1) << doublings AS size
    FROM _candidates, range(24) AS _powers(doublings)
    WHERE size > strata AND len([_divisor FOR _divisor IN range(2, floor(sqrt(q))::BIGINT + 1) IF q % _divisor = 0]) = 0
    ORDER BY size, q LIMIT 1
), _squares AS (
    SELECT DISTINCT (root * root) % q AS square FROM (SELECT q, unnest(range(1, q)) AS root FROM _chosen)
), _entries AS (
    SELECT q, size, i, unnest(range(size)) AS j FROM (SELECT q, size, unnest(range(1, strata + 1)) AS i FROM _chosen)
)
SELECT i AS stratum_number, j + 1 AS replicate, size AS replicate_count,
    if(bit_count((i // (q + 1)) & (j // (q + 1))) % 2 = 0, 1, -1)
    * if(i % (q + 1) = 0 OR j % (q + 1) = 0 OR (j % (q + 1) - i % (q + 1) + q) % q IN (FROM _squares), 1, -1) AS sign
FROM _entries;

-- Balanced repeated replication (McCarthy 1969). In each replicate one PSU of a stratum gets 2 - fay and the other fay
-- (Judkins 1990). A fay such as 0.5 keeps small domains in every replicate.
CREATE OR REPLACE MACRO brr_factors(source, stratum, psu, fay := 0) AS TABLE
WITH _design AS MATERIALIZED (
    FROM _psus(source, stratum, psu)
), _signs AS (
    FROM _hadamard('_design')
)
SELECT _stratum AS stratum, _psu AS psu, replicate,
    if((sign = 1) = (psu_number = 1), 2 - fay::DOUBLE, fay::DOUBLE) AS factor,
    1 / (replicate_count * (1 - fay::DOUBLE) ** 2) AS coefficient, 'brr' AS method
FROM _design JOIN _signs USING (stratum_number)
WHERE _require_fay(fay) AND (
    SELECT CASE WHEN max(size) = 2 THEN true ELSE error(format(
        'BRR needs two PSUs in each stratum. Strata with more: {} (first: {}). Use jackknife_factors or '
        || 'bootstrap_factors, or group their PSUs in two.',
        count(DISTINCT _stratum) FILTER (size > 2), (min(_stratum) FILTER (size > 2))::VARCHAR))
    END FROM _design
)
ORDER BY replicate, stratum_number, psu_number;

-- The delete-one jackknife. A replicate drops one of a stratum's n PSUs and gives the others n / (n - 1).
-- The table has PSUs x PSUs rows, so beyond a few thousand PSUs use the bootstrap.
CREATE OR REPLACE MACRO jackknife_factors(source, stratum, psu) AS TABLE
WITH _design AS MATERIALIZED (
    SELECT *, row_number() OVER (ORDER BY stratum_number, psu_number) AS place FROM _psus(source, stratum, psu)
)
SELECT kept._stratum AS stratum, kept._psu AS psu, dropped.place AS replicate,
    CASE
        WHEN kept.place = dropped.place THEN 0
        WHEN kept.stratum_number = dropped.stratum_number THEN kept.size / (kept.size - 1)
        ELSE 1
    END AS factor,
    (dropped.size - 1) / dropped.size AS coefficient, 'jkn' AS method
FROM _design AS kept, _design AS dropped
ORDER BY dropped.place, kept.place;

-- The bootstrap of Rao and Wu (1988). A replicate draws n - 1 of a stratum's n PSUs with replacement, and a PSU that is
-- drawn k times gets k n / (n - 1). A draw is the MD5 hash of the seed and of its own place. Unlike random(), that is
-- the same in any order of rows and on any number of threads; unlike hash(), its algorithm is fixed.
CREATE OR REPLACE MACRO bootstrap_factors(source, stratum, psu, replicates, seed := 0) AS TABLE
WITH _design AS MATERIALIZED (
    FROM _psus(source, stratum, psu)
), _numbers AS MATERIALIZED (
    SELECT unnest(CASE
        WHEN NOT _is_whole(replicates, 2) THEN error('replicates must be a whole number, at least 2.')
        WHEN NOT _is_whole(seed, 0) THEN error('seed must be a whole number, at least 0.')
        ELSE generate_series(1, replicates::BIGINT)
    END) AS replicate
), _draws AS (
    SELECT replicate, stratum_number,
        1 + (md5_number_lower(concat_ws(':', seed::HUGEINT, replicate, stratum_number, psu_number))
            % size::UBIGINT)::BIGINT AS drawn
    FROM _design, _numbers WHERE psu_number < size
), _counts AS (
    SELECT replicate, stratum_number, drawn AS psu_number, count(*) AS times FROM _draws GROUP BY ALL
)
SELECT _stratum AS stratum, _psu AS psu, replicate, coalesce(times, 0) * size / (size - 1) AS factor,
    1 / replicates::DOUBLE AS coefficient, 'bootstrap' AS method
FROM _design CROSS JOIN _numbers LEFT JOIN _counts USING (replicate, stratum_number, psu_number)
ORDER BY replicate, stratum_number, psu_number;

-- The rows of `source`, in no set order, with the finished weights repw1 to repwR, for other software. Estimating here
-- does not need them. `replicates` must be R, because DuckDB has to know a query's columns before it reads any table.
CREATE OR REPLACE MACRO replicate_weights(source, weight, stratum, psu, factors, replicates) AS TABLE
WITH _checked AS (
    FROM _factors(source, stratum, psu, factors)
), _lists AS MATERIALIZED (
    SELECT _stratum, _psu, list(factor ORDER BY replicate) AS _list FROM _checked GROUP BY ALL
), _input AS NOT MATERIALIZED (
    SELECT *, weight::DOUBLE AS _weight, _key(stratum) AS _stratum, _key(psu) AS _psu FROM query_table(source)
), _names AS (
    SELECT [UNPACK(alias(COLUMNS(*)))] AS names FROM query_table(source) LIMIT 1
), _joined AS (
    SELECT * EXCLUDE (_stratum, _psu) FROM _input JOIN _lists USING (_stratum, _psu)
    WHERE (
        SELECT CASE
            WHEN (SELECT max(len(_list)) FROM _lists) IS DISTINCT FROM replicates THEN error(format(
                'The factors have {0} replicates. Pass replicates := {0}.', (SELECT max(len(_list)) FROM _lists)))
            WHEN EXISTS (FROM _names, unnest(names) AS _each(name) WHERE regexp_full_match(name, '(?i)repw[0-9]+'))
                THEN error('The table already has repw columns. Drop or rename them first.')
            WHEN bool_or(_bad_weight(_weight)) THEN _refuse_weights(count(*) FILTER (_bad_weight(_weight)))
            ELSE true
        END FROM _input
    )
)
FROM query(
    'SELECT * EXCLUDE (_weight, _list), '
    || list_reduce(
        [format('_weight * _list[{0}] AS repw{0}', _r) FOR _r IN generate_series(1, greatest(replicates::BIGINT, 1))],
        lambda _before, _next: _before || ', ' || _next)
    || ' FROM _joined'
);
