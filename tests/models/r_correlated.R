# Writes r_correlated.csv with R sae2 1.2-2 and metafor. From the project's root:
#   python -m tests.models.spatial_cases | Rscript tests/models/r_correlated.R
suppressMessages({library(metafor); library(sae2)})
panel <- read.csv(file("stdin"))[-(1:16), ]
# A level and a trend in each area keep sigma2_u and rho_time positive, as sae2 requires.
panel$y <- panel$y + (panel$area %% 3 - 1) * (panel$time - 1) * 1.5 + 1.5 * panel$area %% 4
errors <- function(d) {
  by_lag <- c(1, 0.4, 0.15)[abs(outer(d$time, d$time, "-")) + 1]
  sqrt(outer(d$v, d$v)) * by_lag * outer(d$area, d$area, "==")
}
found <- NULL
keep <- function(case, ...) {
  values <- lapply(list(...), as.numeric)
  found <<- rbind(found, data.frame(
    case = tolower(case), name = rep(names(values), lengths(values)), value = signif(unlist(values), 9)
  ))
}
for (m in c("REML", "ML")) {
  r <- eblupRY(y ~ x, 16, 3, errors(panel), method = m, PRECISION = 1e-11, data = panel)
  keep(paste("sae2", m, "ar1"), estimate = r$eblup, g1 = r$eblup.g1, g2 = r$eblup.g2,
       theta = r$delta[c("sig2_v", "sig2_u", "rho")], beta = r$coef)
}
d <- panel[-c(9, 22), ]
d$id <- d$area
for (case in list(c("REML", "ar1"), c("ML", "ar1"), c("REML", "independent"))) {
  ar <- case[2] == "ar1"
  r <- rma.mv(y, errors(d), mods = ~x, random = list(~ 1 | id, ~ time | area), data = d,
              struct = if (ar) "AR" else "ID", method = case[1],
              control = list(optimizer = "optim", optmethod = "Nelder-Mead", reltol = 1e-15, maxit = 5000))
  theta <- if (ar) c(r$sigma2, r$tau2 * (1 - r$rho^2), r$rho) else c(r$sigma2, r$tau2)
  estimate <- d$y - errors(d) %*% solve(vcov(r, "obs"), resid(r))
  keep(paste("metafor", case[1], case[2]), estimate = estimate, theta = theta, beta = r$beta, se = r$se)
}
write.csv(found, "tests/models/r_correlated.csv", row.names = FALSE)
