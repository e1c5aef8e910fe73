# Write the models of R's survey package, on the complete rows of sample.csv, to model_values.json.
# Run from the repository's root.
suppressPackageStartupMessages(library(survey))

rows <- read.csv("tests/reference/sample.csv", na.strings = "", stringsAsFactors = TRUE)
rows <- rows[complete.cases(rows[c("x", "y", "answer", "region")]), ]
designs <- list(
  one_stage = svydesign(~psu, strata = ~stratum, weights = ~weight, data = rows, nest = TRUE),
  two_stage = svydesign(
    ~ psu + household, strata = ~stratum, weights = ~weight, fpc = ~ population_psus + population_households,
    data = rows, nest = TRUE
  ),
  fay = svrepdesign(data = rows, weights = ~weight, repweights = "fay_[0-9]+", type = "Fay", rho = 0.3, mse = TRUE)
)
models <- list(
  linear = list(y ~ x * region, gaussian()),
  logistic = list(inside ~ x + region, quasibinomial()),
  probit = list(inside ~ x + region, quasibinomial("probit")),
  cloglog = list(inside ~ x + region, quasibinomial("cloglog")),
  poisson = list(y ~ region + offset(log(x)), quasipoisson()),
  gamma = list(y ~ x + region, Gamma()),
  gaussian_log = list(y ~ x + region, gaussian("log"))
)

described <- function(result) list(estimate = as.vector(coef(result)), covariance = unname(vcov(result)[, ]))
fit <- function(model, design) {
  do.call(svyglm, list(model[[1]], design, family = model[[2]], control = glm.control(1e-15, 200)))
}

values <- list(survey = as.character(packageVersion("survey")))
for (way in names(designs)) {
  for (name in names(models)) {
    result <- fit(models[[name]], designs[[way]])
    wald <- regTermTest(result, ~region)$Ftest
    values[[paste(way, name, sep = "/")]] <- c(described(result), wald = as.vector(wald))
  }
}
at <- data.frame(x = c(2, 9), region = "north")
logistic <- fit(models$logistic, designs$one_stage)
values[["one_stage/prediction"]] <- described(predict(logistic, at, type = "response", vcov = TRUE))

refitted <- function(estimator) described(withReplicates(designs$fay, function(w, data) estimator(w / mean(w))))
values[["fay/margins"]] <- refitted(function(w) {
  model <- glm(inside ~ x + region, quasibinomial(), cbind(rows, w), w, control = glm.control(1e-15, 200))
  sapply(levels(rows$region), function(each) weighted.mean(predict(model, transform(rows, region = each), "response"), w))
})
values[["fay/multinomial"]] <- refitted(function(w) {
  as.vector(t(coef(nnet::multinom(region ~ x, cbind(rows, w), w, trace = FALSE, reltol = 1e-16, maxit = 1000))))
})
values[["fay/ordinal"]] <- refitted(function(w) {
  model <- suppressWarnings(MASS::polr(region ~ x, cbind(rows, w), w, control = list(reltol = 1e-16)))
  c(coef(model), model$zeta)
})

entries <- vapply(values, jsonlite::toJSON, "", digits = I(12), auto_unbox = TRUE)
writeLines(c("{", paste0('  "', names(values), '": ', entries, collapse = ",\n"), "}"), "tests/reference/model_values.json")
