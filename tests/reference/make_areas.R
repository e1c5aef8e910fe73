# Write synthetic data to areas.csv and area_population.csv, and lme4's results on them to area_values.json.
# Run from the repository's root. With nAGQ = 0, lme4 finds the joint mode of the coefficients and the effects, as
# MacGibbon and Tomberlin (1989) do. Its deviance function is called once, so the variances stay as they are given.
suppressPackageStartupMessages(library(lme4))
set.seed(1989)

cells <- expand.grid(age = c(22, 30, 38), sex = c("female", "male"), block = 1:4, area = 1:12)
cells$people <- sample(20:200, nrow(cells), replace = TRUE)
# The last area and all fourth blocks stay out of the sample.
drawn <- cells[cells$area < 12 & cells$block < 4, ]
people <- drawn[sample(nrow(drawn), 400, replace = TRUE, prob = drawn$area), c("area", "block", "sex", "age")]
people$age <- people$age + sample(-3:3, nrow(people), replace = TRUE)
effects <- rnorm(12, sd = 0.8)[people$area] + rnorm(48, sd = 0.7)[4 * (people$area - 1) + people$block]
people$employed <- rbinom(nrow(people), 1, plogis(-2.5 + 0.5 * (people$sex == "male") + 0.1 * people$age + effects))
write.csv(people, "tests/reference/areas.csv", row.names = FALSE, quote = FALSE)
write.csv(cells, "tests/reference/area_population.csv", row.names = FALSE, quote = FALSE)

# `variances` is named by lme4's grouping factors. Proportions are for the cells whose groups are all in the sample.
fit <- function(formula, variances) {
  parts <- glFormula(formula, people, family = binomial)
  groups <- parts$reTrms$flist
  deviance <- do.call(mkGlmerDevfun, c(parts, list(nAGQ = 0, control = glmerControl(tolPwrss = 1e-14))))
  for (again in 1:3) deviance(sqrt(variances[names(groups)]))
  state <- environment(deviance)$pp
  beta <- state$beta(1)

  labels <- list(area = cells$area, "block:area" = paste(cells$block, cells$area, sep = ":"))[names(groups)]
  known <- Reduce(`&`, Map(function(label, group) label %in% levels(group), labels, groups))
  z <- do.call(cbind, Map(function(label, group) outer(label[known], levels(group), `==`) * 1, labels, groups))
  x <- model.matrix(~ sex + age, cells[known, ])
  chance <- plogis(drop(x %*% beta + z %*% state$b(1)))
  share <- cells$people[known] / ave(cells$people[known], cells$area[known], FUN = sum)

  # The delta method, through lme4's own Cholesky factors of the information matrix.
  slope <- share * chance * (1 - chance)
  on_u <- state$Lambdat %*% t(rowsum(z * slope, cells$area[known]))
  on_u <- solve(state$L(), solve(state$L(), on_u, system = "P"), system = "L")
  on_beta <- solve(t(state$RX()), t(rowsum(x * slope, cells$area[known])) - crossprod(state$RZX, on_u))
  list(
    coefficients = beta,
    coefficient_se = sqrt(diag(chol2inv(state$RX()))),
    estimate = c(rowsum(share * chance, cells$area[known])),
    se = unname(sqrt(colSums(on_u^2) + colSums(on_beta^2)))
  )
}

plain <- glm(employed ~ sex + age, binomial, people, epsilon = 1e-14)
values <- list(
  versions = list(R = as.character(getRversion()), lme4 = as.character(packageVersion("lme4"))),
  area = fit(employed ~ sex + age + (1 | area), c(area = 0.5)),
  nested = fit(employed ~ sex + age + (1 | area / block), c(area = 0.5, "block:area" = 0.3)),
  synthetic = c(rowsum(cells$people * predict(plain, cells, "response"), cells$area) / rowsum(cells$people, cells$area))
)
jsonlite::write_json(values, "tests/reference/area_values.json", digits = I(17), auto_unbox = TRUE, pretty = TRUE)
