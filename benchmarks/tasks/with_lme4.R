# The tasks, done with lme4.

package <- "lme4"
library(lme4)

multilevel_reml <- function(sample, population) {
  fit <- lmer(y ~ x1 + x2 + x3 + x4 + x5 + (1 | area) + (1 | psu), sample)
  function() {
    beta <- fixef(fit)
    regression <- function(rows) c(cbind(1, as.matrix(rows[names(beta)[-1]])) %*% beta)
    area <- factor(sample$area, population$area)
    residual <- c(tapply(sample$y - regression(sample), area, sum, default = 0))
    effect <- ranef(fit, condVar = FALSE)$area[levels(area), 1]
    rest <- (population$N - c(table(area))) * ifelse(is.na(effect), 0, effect)
    estimate <- regression(population) + (residual + rest) / population$N
    data.frame(area = population$area, estimate = estimate)
  }
}
