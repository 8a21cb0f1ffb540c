# Writes r_robust.csv: synthetic areas, with the answers of saeRobust 0.5.0 and saeME 1.3.1.
# A parameter's column holds the coefficients and then sigma2_u.
set.seed(7)
m <- 30
d <- data.frame(area = 1:m, x = rnorm(m, 5, 2), z = runif(m, 0, 4), v = runif(m, 0.3, 2.5))
d$y <- 1 + d$x - 0.5 * d$z + rnorm(m, 0, 1.2) + rnorm(m, 0, sqrt(d$v))
d$wild <- d$y + c(9, 12, -7, rep(0, m - 3))
d$x_var <- runif(m, 0.05, 0.6)
d$z_var <- runif(m, 0, 0.2)
d <- round(d, 3)
padded <- function(values) c(as.numeric(values), rep(NA, m - length(values)))

library(saeRobust)
for (k in c(1.345, 1.8)) {
  fit <- rfh(wild ~ x + z, d, "v", k = k, tol = 1e-11, maxIter = 1000, maxIterRe = 10000)
  predicted <- predict(fit, c("reblup", "reblupbc"), c = 2)
  d[[paste0("parameters_", k)]] <- padded(c(coef(fit), fit$variance))
  d[[paste0("reblup_", k)]] <- predicted$reblup
  d[[paste0("reblupbc_", k)]] <- predicted$reblupbc
}

# saeME stops once no parameter has risen by its tolerance, which in the jackknife is fixed at 0.001.
# With a tolerance of -Inf it takes all its steps, and warns. Its jackknife also pairs the covariances
# of the areas after the one left out with the wrong weights. "mended" is its MSE without these two.
code <- gsub("0.001", "-Inf", deparse(saeME::mse_FHme), fixed = TRUE)
mended <- eval(parse(text = gsub("w[i] *", "wj[i] *", code, fixed = TRUE)), asNamespace("saeME"))
for (case in list(list("one", "x_var", "mix"), list("both", c("x_var", "z_var"), "witherror"))) {
  run <- function(f) {
    suppressWarnings(f(y ~ x + z, v, case[[2]], case[[3]], MAXITER = 100, PRECISION = -Inf, data = d))
  }
  fit <- run(saeME::FHme)
  d[[paste0("parameters_", case[[1]])]] <- padded(c(fit$fit$estcoef[, 1], fit$fit$refvar))
  d[[paste0("eblup_", case[[1]])]] <- as.numeric(fit$eblup)
  d[[paste0("mse_", case[[1]])]] <- as.numeric(unlist(run(saeME::mse_FHme)))
  d[[paste0("mended_", case[[1]])]] <- as.numeric(unlist(run(mended)))
}
write.csv(signif(d, 10), "r_robust.csv", row.names = FALSE, na = "")
