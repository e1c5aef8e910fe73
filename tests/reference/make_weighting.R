# Write weighting_values.json from weighting.csv, a synthetic sample, with the survey package. Run from the
# repository's root. Raking goes through calibrate, since R linearizes its own rake by iterating over the margins.
suppressPackageStartupMessages(library(survey))

people <- read.csv("tests/reference/weighting.csv", stringsAsFactors = TRUE)
people$kind <- factor(people$kind)
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = people, nest = TRUE)
jackknife <- as.svrepdesign(design, type = "JKn", mse = TRUE)
totals <- c(`(Intercept)` = 15600, groupb = 5400, groupc = 4200, kind2 = 8400, x = 129000)

calibrated <- function(formula, count, ...) {
  function(start) calibrate(start, formula, totals[1:count], epsilon = 1e-12, compress = FALSE, maxit = 200, ...)
}
steps <- list(
  poststratify = function(start) {
    postStratify(start, ~group, data.frame(group = c("a", "b", "c"), Freq = c(6000, 5400, 4200)))
  },
  rake = calibrated(~ group + kind, 4, calfun = "raking"),
  linear = calibrated(~ group + kind + x, 5, calfun = "linear"),
  raking = calibrated(~ group + kind + x, 5, calfun = "raking"),
  logit = calibrated(~ group + kind + x, 5, calfun = "logit", bounds = c(0.3, 2.5))
)

results <- function(adjusted) {
  found <- list(svytotal(~y, adjusted), svyglm(y ~ x, adjusted), svyby(~y, ~old, adjusted, svymean))
  list(estimate = unname(unlist(lapply(found, coef))), se = unname(unlist(lapply(found, SE))))
}
values <- lapply(steps, function(step) {
  list(linearization = results(step(design)), replication = results(step(jackknife)))
})
jsonlite::write_json(
  list(survey = as.character(packageVersion("survey")), steps = values), "tests/reference/weighting_values.json",
  digits = NA, auto_unbox = TRUE, pretty = TRUE
)
