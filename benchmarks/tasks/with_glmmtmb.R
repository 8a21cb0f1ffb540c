# The tasks, done with glmmTMB.

package <- "glmmTMB"
library(glmmTMB)

fit_binomial <- function(sample) {
  glmmTMB(sick ~ x1 + x2 + x3 + x4 + x5 + (1 | area) + (1 | psu), sample, family = binomial)
}

# The chance of each row, in a PSU that was not sampled. A sampled area's effect is put at its mode.
chance <- function(fit, rows) {
  beta <- fixef(fit)$cond
  variance <- unlist(VarCorr(fit)$cond)
  effects <- ranef(fit, condVar = FALSE)$cond$area
  effect <- effects[match(rows$area, rownames(effects)), 1]
  eta <- c(cbind(1, as.matrix(rows[names(beta)[-1]])) %*% beta) + ifelse(is.na(effect), 0, effect)
  spread <- sqrt(variance[["psu"]] + is.na(effect) * variance[["area"]])
  z <- -5:5
  Reduce(`+`, Map(function(z, w) w * plogis(eta + spread * z), z, dnorm(z) / sum(dnorm(z))))
}

area_sums <- function(values, rows, areas) {
  c(tapply(values, factor(rows$area, areas), sum, default = 0))
}

multilevel_ml <- function(sample, population) {
  fit <- fit_binomial(sample)
  function() {
    areas <- population$area
    rest <- population$N - area_sums(rep(1, nrow(sample)), sample, areas)
    total <- area_sums(sample$sick, sample, areas) + rest * chance(fit, population)
    data.frame(area = areas, estimate = total / population$N)
  }
}
