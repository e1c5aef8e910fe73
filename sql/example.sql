-- A worked example on a synthetic sample of 20 strata of 2 PSUs. Run it from the folder that holds sql and examples,
-- after the macros:
--
--     cat sql/design.sql sql/weights.sql sql/linearization.sql sql/replication.sql sql/fay.sql sql/example.sql | duckdb

CREATE OR REPLACE TEMP TABLE households AS FROM 'examples/households.csv';

-- Linearization needs only the design: mean income by region, then income per person among renters.
FROM linearized_se('households', 'mean', income, weight, stratum, psu, by := region);
FROM linearized_se('households', 'ratio', income, weight, stratum, psu, x := persons, domain := tenure = 'rent');

-- Replicates are a small table of factors, made once.
CREATE OR REPLACE TEMP TABLE brr AS FROM brr_factors('households', stratum, psu, fay := 0.5);
CREATE OR REPLACE TEMP TABLE jackknife AS FROM jackknife_factors('households', stratum, psu);
CREATE OR REPLACE TEMP TABLE bootstrap AS FROM bootstrap_factors('households', stratum, psu, 200, seed := 1);

-- The number of persons. For a total, BRR and the jackknife give exactly the linearized standard error.
SELECT 'linearization' AS method, estimate, se FROM linearized_se('households', 'total', persons, weight, stratum, psu)
UNION ALL
SELECT 'brr', estimate, se FROM replicate_se('households', 'total', persons, weight, stratum, psu, 'brr')
UNION ALL
SELECT 'jackknife', estimate, se FROM replicate_se('households', 'total', persons, weight, stratum, psu, 'jackknife')
UNION ALL
SELECT 'bootstrap', estimate, se FROM replicate_se('households', 'total', persons, weight, stratum, psu, 'bootstrap');

-- Is being insured independent of tenure?
FROM fay_corrected_test('households', tenure, insured, weight, stratum, psu, 'brr');
FROM fay_test('households', tenure, insured, weight, stratum, psu, 'brr');

-- A file as an agency would publish it: the columns repw1 to repw24, and no design.
CREATE OR REPLACE TEMP TABLE published AS
SELECT * EXCLUDE (stratum, psu) FROM replicate_weights('households', weight, stratum, psu, 'brr', 24);

-- Its users name the columns and the method. A share is the mean of a condition.
FROM supplied_se('published', 'mean', tenure = 'own', weight, 'repw[0-9]+', method := 'brr', fay := 0.5, by := region);
FROM supplied_fay_test('published', tenure, insured, weight, 'repw[0-9]+', method := 'brr', fay := 0.5);

-- The same standard error as a plain query, with no macro and no checks: the mean under every weight, then the sum of
-- c_r (t_r - t)^2, where c_r = 1 / (24 (1 - 0.5)^2). It is right as long as no weight is null and no replicate is
-- empty.
WITH means AS (
    SELECT region, sum(weight * owns) / sum(weight) AS estimate,
        sum(COLUMNS('^repw[0-9]+$') * owns) / sum(COLUMNS('^repw[0-9]+$'))
    FROM (SELECT *, (tenure = 'own')::DOUBLE AS owns FROM published)
    WHERE owns IS NOT NULL
    GROUP BY region
)
SELECT region, estimate, sqrt(sum((replicate_estimate - estimate) ** 2) / (24 * (1 - 0.5) ** 2)) AS se
FROM means UNPIVOT (replicate_estimate FOR replicate IN (COLUMNS('^repw[0-9]+$')))
GROUP BY region, estimate
ORDER BY region;
