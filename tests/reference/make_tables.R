# Write table_values.json from examples/households.csv with the survey package. Run from the repository's root.
suppressPackageStartupMessages(library(survey))

homes <- read.csv("examples/households.csv", stringsAsFactors = TRUE)
homes$insured <- factor(homes$insured)
homes$size <- factor(pmin(homes$persons, 3))
linearized <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = homes, nest = TRUE)
designs <- list(linearization = linearized, replication = as.svrepdesign(linearized, type = "JKn", mse = TRUE))

compared <- function(smaller, larger, design) {
  null <- svyloglin(smaller, design)
  found <- anova(null, update(null, larger))
  # Of the four p-values, the second is the first-order correction and the third is the F form.
  list(
    pearson = list(statistic = found$score$chisq, rao_scott_1 = found$score$p[2], rao_scott_f = found$score$p[3]),
    likelihood_ratio = list(statistic = found$dev$dev, rao_scott_1 = found$dev$p[2], rao_scott_f = found$dev$p[3])
  )
}

given <- function(shares, design) {
  found <- svygofchisq(~tenure, shares, design)
  scale <- nrow(homes) / sum(homes$weight)  # svygofchisq leaves the table at the population's size
  list(statistic = unname(found$statistic) * scale, effects = found$lambda[1:2] * scale, p_value = unname(found$p.value))
}

fit <- function(design) compared(~(tenure + insured + size)^2, ~tenure * insured * size, design)
unchanged <- fit(linearized)

# R sums the squared entries of the matrix of design effects. That is the trace of its square only if it is symmetric.
assignInNamespace("tr2", function(m) sum(diag(m %*% m)), "survey")

values <- lapply(designs, function(design) list(
  fit = fit(design),
  nested = compared(~tenure * size + insured * size, ~(tenure + insured + size)^2, design),
  given = given(c(0.08, 0.52, 0.4), design),
  given_as_observed = given(unname(coef(svymean(~tenure, design))), design)
))

# Weights under which the larger model fits exactly, so that it does not matter at which of the two R projects.
cells <- xtabs(weight ~ tenure + insured + size, homes)
smooth <- loglin(cells, list(1:2, 2:3, c(1, 3)), fit = TRUE, eps = 1e-9, iter = 1000, print = FALSE)$fit
homes$smooth <- homes$weight * (smooth / cells)[data.matrix(homes[c("tenure", "insured", "size")])]
values$nested_in_an_exact_fit <- compared(
  ~tenure * size + insured * size, ~(tenure + insured + size)^2,
  svydesign(~psu, strata = ~stratum, weights = ~smooth, data = homes, nest = TRUE)
)

# With two levels each, R's sum-to-zero interaction is a quarter of the one against the first levels.
two <- update(linearized, large = factor(persons > 2), owns = factor(tenure == "own"))
pairs <- svyloglin(~(insured + large + owns)^2, two)
values$interactions <- list(estimate = 4 * unname(coef(pairs)[4:6]), se = 4 * unname(sqrt(diag(vcov(pairs)))[4:6]))

slopes <- regTermTest(
  svyglm(insured ~ I(income / 1e4) + tenure, subset(linearized, !is.na(income)), family = quasibinomial, epsilon = 1e-14),
  ~tenure, method = "Wald"
)
values$continuous <- list(wald_f = c(slopes$Ftest))
values$fit_with_rs_own_trace <- unchanged
values$versions <- list(R = as.character(getRversion()), survey = as.character(packageVersion("survey")))
jsonlite::write_json(values, "tests/reference/table_values.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
