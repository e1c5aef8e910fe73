-- Standard errors from replicates: generated factors, or an agency's columns of weights.
-- Needs design.sql, weights.sql and linearization.sql.
--
-- Both kinds are first reduced to one form, a row for each group in each replicate, whose `deviation` is the
-- replicate's estimate minus the full sample's. It is null where the replicate gives a mean or ratio no denominator.

-- Generated replicates: the rows are totalled by PSU once, and only those totals meet the factors.
CREATE OR REPLACE MACRO _generated(source, statistic, y, x, weight, stratum, psu, factors, "by", domain) AS TABLE
WITH _totals AS MATERIALIZED (
    FROM _psu_totals(source, statistic, y, x, weight, stratum, psu, "by", domain)
), _checked AS (
    FROM _factors(source, stratum, psu, factors)
), _replicated AS (
    SELECT subgroup, estimate, n, weighted_rows, missing, replicate, coefficient, method,
        if(statistic = 'total', fsum((factor - 1) * residual),
            fsum(factor * residual) / nullif(fsum(factor * base), 0) - fsum(residual) / fsum(base)) AS deviation
    FROM _totals LEFT JOIN _checked USING (_stratum, _psu)
    GROUP BY subgroup, estimate, n, weighted_rows, missing, replicate, coefficient, method
)
SELECT r.*, psus = 1 AS one_psu, least(e.df, count(*) OVER (PARTITION BY r.subgroup)) AS df
FROM _replicated AS r JOIN (FROM _extent('_totals')) AS e ON r.subgroup IS NOT DISTINCT FROM e.subgroup;

-- `scale` as a list, whether it was given as one or as a number.
CREATE OR REPLACE MACRO _as_list(scale) AS ('[' || trim(scale::VARCHAR, '[]') || ']')::DOUBLE[];

CREATE OR REPLACE MACRO _too_few_columns() AS
    error('replicates matches fewer than two columns beside the weight. It is a pattern, such as ''repw[0-9]+''.');

-- The coefficient of each supplied column, from a table of their names and their sums over the main weight's.
CREATE OR REPLACE MACRO _coefficients(found, method, fay, scale) AS TABLE
WITH _ordered AS MATERIALIZED (
    SELECT *, regexp_extract_all(name, '[0-9]+')::HUGEINT[] AS numbers,
        row_number() OVER (ORDER BY numbers, name) AS replicate, count(*) OVER () AS size
    FROM query_table(found)
)
SELECT name, replicate, size, CASE
    WHEN scale IS NOT NULL THEN _as_list(scale)[if(typeof(scale) LIKE '%]', replicate, 1)]
    WHEN method = 'brr' THEN 1 / (size * (1 - fay::DOUBLE) ** 2)
    WHEN method = 'jk1' THEN (size - 1) / size
    WHEN method = 'jk2' THEN 1
    WHEN method = 'sdr' THEN 4 / size
    WHEN method = 'bootstrap' THEN 1 / size
END AS coefficient
FROM _ordered
WHERE _require_fay(fay) AND (
    SELECT CASE
        WHEN NOT coalesce(method IN ('brr', 'jk1', 'jk2', 'jkn', 'sdr', 'bootstrap'), scale IS NOT NULL) THEN error(
            'Give method := ''brr'', ''jk1'', ''jk2'', ''jkn'', ''sdr'' or ''bootstrap'', or else scale :=.')
        WHEN method = 'jkn' AND scale IS NULL
            THEN error('jkn needs scale :=, a list with (n - 1) / n for the stratum of each replicate.')
        WHEN fay <> 0 AND (method IS DISTINCT FROM 'brr' OR scale IS NOT NULL)
            THEN error('fay goes only with method := ''brr'', and without scale.')
        WHEN count(*) < 2 THEN _too_few_columns()
        WHEN bool_or(len(numbers) = 0) THEN error(format(
            'replicates matches {}, which has no number. Narrow the pattern.', min(name) FILTER (len(numbers) = 0)))
        WHEN count(DISTINCT numbers[-1]) = count(*) AND max(numbers[-1]) - min(numbers[-1]) >= count(*)
            THEN error(format(
                'The {} replicate columns from {} to {} have a gap in their numbers. Fill it, or renumber them.',
                count(*), arg_min(name, replicate), arg_max(name, replicate)))
        WHEN typeof(scale) LIKE '%]' AND len(_as_list(scale)) <> count(*)
            THEN error(format('scale must be one number, or a list of {}.', count(*)))
        WHEN len([_c FOR _c IN _as_list(scale) IF _bad_weight(_c)]) > 0 OR list_max(_as_list(scale)) = 0
            THEN error('scale must be finite and not negative, and not all 0.')
        WHEN NOT bool_and(isfinite(weight_sum)) THEN error(format(
            'Replicate weight {} is null, NaN or infinite in some rows. If it was joined, check the keys; otherwise '
            || 'filter those rows out first.', arg_min(name, replicate) FILTER (NOT isfinite(weight_sum))))
        WHEN avg(weight_sum / nullif(main_sum, 0)) NOT BETWEEN 0.2 AND 5 THEN error(
            'The replicate columns are not on the scale of the weight. If they are factors, multiply them by it first.')
        ELSE true
    END FROM _ordered
);

-- Supplied replicates: each column is totalled where it lies, and only the totals are turned into rows.
CREATE OR REPLACE MACRO _supplied(
    source, statistic, y, x, weight, replicates, method, fay, scale, "by", domain
) AS TABLE
WITH _input AS NOT MATERIALIZED (
    SELECT _terms(statistic, y, x, weight, "by", domain) AS _row,
        COLUMNS(lambda _name: regexp_full_match(_name, replicates, 'i'))::DOUBLE
    FROM query_table(source)
), _groups AS MATERIALIZED (
    FROM _estimates('_input', statistic)
), _scored AS (
    SELECT {
        'subgroup': _row.subgroup, 'inside': _row.inside, 'weight': _row.weight,
        'residual': if(_row.used, _row.y - slope * _row.x, 0), 'base': if(_row.used, _row.x, 0)
    } AS _score, _input.* EXCLUDE _row
    FROM _input LEFT JOIN _groups ON _row.subgroup IS NOT DISTINCT FROM _groups.subgroup
), _sums AS (
    SELECT _score.subgroup, _score.inside, sum(_score.weight) AS main_sum,
        sum(_score.weight * _score.residual) AS main_residual, sum(_score.weight * _score.base) AS main_base,
        sum(_score.weight * abs(_score.residual)) AS spread,
        -- A null is summed as NaN, where it shows.
        [UNPACK(sum(coalesce(COLUMNS(* EXCLUDE _score), 'NaN'::DOUBLE)))] AS weight_sums,
        [UNPACK(sum(COLUMNS(* EXCLUDE _score) * _score.residual))] AS residuals,
        [UNPACK(sum(COLUMNS(* EXCLUDE _score) * _score.base))] AS bases
    FROM _scored GROUP BY _score.subgroup, _score.inside
), _names AS (
    SELECT [UNPACK(alias(COLUMNS(lambda _name: regexp_full_match(_name, replicates, 'i'))))] AS _matches,
        [alias(weight)] AS _main
    FROM query_table(source) LIMIT 1
), _long AS MATERIALIZED (
    FROM (
        SELECT subgroup, inside, main_sum, main_residual, main_base, spread, _main, unnest(_matches) AS name,
            unnest(weight_sums) AS weight_sum, unnest(residuals) AS residual, unnest(bases) AS base
        FROM _sums, _names
    ) WHERE lower(name) <> lower(_main[1])  -- the main weight is never a replicate
), _found AS (
    SELECT name, sum(weight_sum) AS weight_sum, sum(main_sum) AS main_sum FROM _long GROUP BY name
), _replicated AS (
    SELECT l.*, replicate, coefficient, size,
        if(statistic = 'total', residual - main_residual,
            residual / nullif(base, 0) - main_residual / main_base) AS deviation
    FROM _long AS l JOIN (FROM _coefficients('_found', method, fay, scale)) USING (name) WHERE inside
)
SELECT g.subgroup, estimate, n, weighted_rows, missing, replicate, coefficient, method::VARCHAR AS method, deviation,
    -- With no design, one PSU shows as replicates that rescale the group's weights and leave its estimate still.
    spread > 1e-12 * abs(estimate * main_base) AND bool_and(abs(deviation * main_base) < 1e-7 * spread) OVER same_group
        AND bool_or(abs(base - main_base) > 1e-6 * abs(main_base)) OVER same_group AS one_psu,
    size - 1 AS df
FROM _groups AS g LEFT JOIN _replicated AS r ON g.subgroup IS NOT DISTINCT FROM r.subgroup
WHERE CASE WHEN replicate IS NULL THEN _too_few_columns() ELSE true END
WINDOW same_group AS (PARTITION BY g.subgroup);

-- An undefined replicate is left out. Where replicates are interchangeable, the others make up for it.
CREATE OR REPLACE MACRO _make_up(method, replicates, defined) AS
    if(method IN ('brr', 'sdr', 'bootstrap'), replicates / nullif(defined, 0), 1);

-- The variance is the sum of c_r (t_r - t)^2, around the estimate or around the mean of the replicates.
CREATE OR REPLACE MACRO _standard_errors(deviations, statistic, center) AS TABLE
WITH _centered AS (
    SELECT *, deviation - CASE center
        WHEN 'estimate' THEN 0
        WHEN 'mean' THEN avg(deviation) OVER (PARTITION BY subgroup)
        ELSE error('center must be ''estimate'' or ''mean''.')
    END AS difference
    FROM query_table(deviations)
), _groups AS (
    SELECT subgroup, estimate, df, n, missing, count(*) - count(deviation) AS undefined,
        sqrt(sum(coefficient * difference ** 2) * _make_up(method, count(*), count(deviation))) AS root,
        coalesce(_obstacle(statistic, estimate, n, weighted_rows, one_psu),
            if(count(deviation) = 0, 'no standard error: undefined in every replicate', NULL)) AS obstacle
    FROM _centered GROUP BY subgroup, estimate, df, n, missing, weighted_rows, one_psu, method
)
SELECT subgroup, estimate, if(obstacle IS NULL, root, NULL) AS se, df, n,
    _note([
        coalesce(obstacle, nullif(undefined, 0) || ' undefined replicate(s) left out'),
        nullif(missing, 0) || ' row(s) with a missing value left out'
    ]) AS note
FROM _groups;

-- From a table of factors, as brr_factors, jackknife_factors and bootstrap_factors make.
CREATE OR REPLACE MACRO replicate_se(
    source, statistic, y, weight, stratum, psu, factors, x := NULL, by := NULL, domain := true, center := 'estimate'
) AS TABLE
WITH _deviations AS (FROM _generated(source, statistic, y, x, weight, stratum, psu, factors, "by", domain))
FROM _standard_errors('_deviations', statistic, center) ORDER BY subgroup NULLS LAST;

-- From columns of finished weights, whose whole names match the regular expression `replicates` in any letter case.
CREATE OR REPLACE MACRO supplied_se(
    source, statistic, y, weight, replicates, method := NULL, fay := 0, scale := NULL,
    x := NULL, by := NULL, domain := true, center := 'estimate'
) AS TABLE
WITH _deviations AS (FROM _supplied(source, statistic, y, x, weight, replicates, method, fay, scale, "by", domain))
FROM _standard_errors('_deviations', statistic, center) ORDER BY subgroup NULLS LAST;
