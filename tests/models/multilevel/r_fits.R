# python -m tests.models.multilevel.cases | Rscript tests/models/multilevel/r_fits.R \
#     > tests/models/multilevel/r_fits.csv
suppressMessages({library(lme4); library(glmmTMB)})
d <- read.csv(file("stdin"))
cat("fit,quantity,value\n")
say <- function(name, fit, beta, variances, more = NULL) {
  se <- sqrt(diag(as.matrix(if (inherits(fit, "glmmTMB")) vcov(fit)$cond else vcov(fit))))
  values <- c(beta = unname(beta), se = unname(se), variances, llf = logLik(fit), more)
  cat(sprintf("%s,%s,%.10g\n", name, names(values), values), sep = "")
}
own <- c(area = "sigma2_u", psu = "sigma2_psu", age = "sigma2_age")
variances <- function(v) setNames(sapply(v, c), own[names(v)])
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
for (reml in c(TRUE, FALSE)) for (crossed in c(FALSE, TRUE)) {
  f <- if (crossed) y ~ x + sex + (1 | area) + (1 | psu) + (1 | age) else y ~ x + sex + (1 | area) + (1 | psu)
  m <- lmer(f, d, REML = reml, control = tight)
  say(paste0(if (reml) "reml" else "ml", if (crossed) "-crossed"), m, fixef(m),
      c(variances(VarCorr(m)), sigma2_e = sigma(m)^2))
}
m <- glmer(ill ~ x + sex + (1 | area), d, binomial, nAGQ = 25)
say("binomial-area", m, fixef(m), variances(VarCorr(m)))
m <- glmer(visits ~ x + sex + offset(log(t)) + (1 | area), d, poisson, nAGQ = 25)
# With nAGQ above 1, glmer's log-likelihood is relative to the saturated model's.
say("poisson-area", m, fixef(m), variances(VarCorr(m)), c(saturated = sum(dpois(d$visits, d$visits, log = TRUE))))
tmb <- function(name, f, family, dispersed = FALSE, power = -1) {
  m <- glmmTMB(f, d, family)
  say(name, m, fixef(m)$cond, c(variances(VarCorr(m)$cond), if (dispersed) c(dispersion = sigma(m)^power)))
}
tmb("binomial", ill ~ x + sex + (1 | area) + (1 | psu), binomial)
tmb("binomial-crossed", sick ~ x + sex + (1 | area) + (1 | psu) + (1 | age), binomial)
tmb("poisson", visits ~ x + sex + offset(log(t)) + (1 | area) + (1 | psu), poisson)
tmb("negative_binomial", claims ~ x + sex + offset(log(t)) + (1 | area) + (1 | psu), nbinom2, TRUE)
tmb("beta_binomial", cbind(passed, t - passed) ~ x + sex + (1 | area) + (1 | psu), betabinomial, TRUE)
tmb("gamma", spent ~ x + sex + (1 | area) + (1 | psu), Gamma("log"), TRUE, 2)
