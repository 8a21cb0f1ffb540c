# python -m tests.models.multilevel.area_cases | Rscript tests/models/multilevel/r_panel.R \
#     > tests/models/multilevel/r_panel.csv
suppressMessages({library(metafor); library(sae2)})
d <- read.csv(file("stdin"))
areas <- max(d$area) + 1
periods <- max(d$time)
errors <- lapply(split(sqrt(d$psi), d$area), function(s) toeplitz(c(1, 0.55, 0.3, 0.1, 0)) * s %o% s)
cat("fit,quantity,value\n")
say <- function(name, values) cat(sprintf("%s,%s,%.10g\n", name, names(values), values), sep = "")
for (method in c("REML", "ML")) {
  m <- rma.mv(y ~ x + factor(time), bldiag(errors), random = list(~ 1 | area, ~ time | area),
              struct = "AR", data = d, method = method,
              control = list(optimizer = "bobyqa", rhoend = 1e-10, maxfun = 1e5))
  say(paste0("metafor-", tolower(method)),
      c(beta = unname(coef(m)), se = m$se, sigma2_u = m$sigma2, sigma2_time = m$tau2 * (1 - m$rho^2),
        rho_time = m$rho))
}
m <- eblupRY(y ~ x + factor(time), areas, periods, errors, data = d, PRECISION = 1e-11, MAXITER = 5000)
say("sae2-reml", c(sigma2_u = m$delta[["sig2_v"]], sigma2_time = m$delta[["sig2_u"]],
                   rho_time = m$delta[["rho"]], estimate = unname(c(m$eblup))))
