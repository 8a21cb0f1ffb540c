# R's side of each case. A function here has a namesake in ours.py, with the same options and the
# same names for its quantities. `d` is the list of the case's tables.
PRECISE <- list(PRECISION = 1e-11, MAXITER = 5000)

area_fit <- function(fit) {
  stopifnot(fit$convergence)
  list(params = fit$estcoef$beta, bse = fit$estcoef$std.error, `llf, aic, bic` = fit$goodness[1:3])
}
unit_fit <- function(fit) list(params = fit$fixed, variances = c(fit$refvar, fit$errorvar))
# These functions look their columns up by name, and take `data` by name too.
by_name <- function(name, table, ...) {
  do.call(getExportedValue("sae", name), c(list(data = quote(table)), ...))
}
selected <- function(d, select) if (select) tail(d$means$area, 5) else unique(d$sample$area)

direct <- function(d, weights, replace) {
  options <- list(quote(y), quote(area), domsize = d$means[c("area", "N")], replace = replace)
  r <- by_name("direct", d$sample, options, if (weights) list(sweight = quote(w)))
  r <- r[r$SampSize > 0, ]
  if (weights && replace)  # see the differences in docs/r-users.md
    return(list(estimate = r$Direct, `se, R's over sqrt(n - 1)` = r$SD / sqrt(r$SampSize - 1)))
  list(estimate = r$Direct, se = r$SD, cv = r$CV / 100)
}

pssynt <- function(d) {
  counts <- data.frame(area = d$means$area, unclass(table(d$census$area, d$census$group)))
  r <- by_name("pssynt", d$sample, list(quote(y), quote(w), quote(group), counts))
  list(estimate = r$PsSynthetic)
}

ssd <- function(d, delta) {
  sizes <- d$means[c("area", "N")]
  own <- by_name("direct", d$sample, list(quote(y), quote(area), quote(w), sizes))
  pooled <- data.frame(sizes$area, pssynt(d)$estimate)
  r <- by_name("ssd", d$sample, list(quote(area), quote(w), sizes, own[c(1, 3)], pooled, delta))
  list(estimate = r$ssd[own$SampSize > 0], weight = r$CompWeight)
}

eblupFH <- function(d, method) {
  r <- by_name("eblupFH", d$areas, list(y ~ x + factor(group), quote(v), method), PRECISE)
  c(list(estimate = r$eblup, variances = r$fit$refvar), area_fit(r$fit))
}

mseFH <- function(d, method) {
  by_name("mseFH", d$areas, list(y ~ x + factor(group), quote(v), method), PRECISE)["mse"]
}

nested <- function(name, d, method, select, ...) {
  by_name(name, d$sample, list(y ~ x + z, quote(area), selected(d, select),
    d$means[c("area", "x", "z")], d$means[c("area", "N")], method = method, ...))
}

eblupBHF <- function(d, method, select) {
  r <- nested("eblupBHF", d, method, select)
  c(list(estimate = r$eblup$eblup, llf = r$fit$loglike), unit_fit(r$fit))
}

pbmseBHF <- function(d, method, select, draws) {
  list(mse = nested("pbmseBHF", d, method, select, B = draws)$mse$mse)
}

best <- function(name, d, indicator, transform, power, constant, select, ...) {
  measure <- switch(indicator, mean = mean, headcount = function(y) mean(y < 12),
                    gap = function(y) mean(pmax(1 - y / 12, 0)),
                    median = function(y) quantile(y, 0.5, type = 1, names = FALSE))
  by_name(name, d$sample, list(income ~ x + z, quote(area), selected(d, select),
    d$rest[c("area", "x", "z")], transform = transform, lambda = power, constant = constant,
    indicator = measure, ...))
}

ebBHF <- function(d, ..., draws) {
  r <- best("ebBHF", d, ..., MC = draws)
  c(list(estimate = r$eb$eb), unit_fit(r$fit))
}

pbmseebBHF <- function(d, ..., draws) {
  list(mse = best("pbmseebBHF", d, ..., B = draws, MC = 200)$mse$mse)
}

spatial <- function(name, d, ...) {
  by_name(name, d$areas, list(y ~ x, vardir = quote(v), proxmat = as.matrix(d$proximity)), ...)
}

eblupSFH <- function(d, method) {
  r <- spatial("eblupSFH", d, method = method, PRECISE)
  c(list(estimate = r$eblup, variances = c(r$fit$refvar, r$fit$spatialcorr)), area_fit(r$fit))
}

mseSFH <- function(d, method) spatial("mseSFH", d, method = method, PRECISE)["mse"]

resampled <- function(name, d, method, corrected, draws) {
  list(mse = spatial(name, d, method = method, B = draws)$mse[[if (corrected) "msebc" else "mse"]])
}
pbmseSFH <- function(d, ...) resampled("pbmseSFH", d, ...)
npbmseSFH <- function(d, ...) resampled("npbmseSFH", d, ...)

panel <- function(name, d, ...) spatial(name, d, D = nrow(d$proximity), T = max(d$areas$time) + 1, ...)

eblupSTFH <- function(d, model) {
  r <- panel("eblupSTFH", d, model = model, PRECISE)
  fit <- area_fit(r$fit)
  theta <- r$fit$estvarcomp$estimate
  # A correlation may lie next to 0, where a relative difference means nothing.
  c(list(estimate = r$eblup, variances = theta[c(1, 3)], `1 + rho` = 1 + theta[-c(1, 3)]), fit)
}

pbmseSTFH <- function(d, model, draws) panel("pbmseSTFH", d, model = model, B = draws)["mse"]

lmer <- function(d, method, scaled) {
  s <- transform(d$sample, precision = if (scaled) 1 / k^2 else 1)
  tight <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhobeg = 0.01, rhoend = 1e-12))
  r <- lme4::lmer(y ~ x + z + (1 | area), s, method == "REML", tight, weights = precision)
  list(params = lme4::fixef(r), bse = sqrt(diag(as.matrix(vcov(r)))), llf = logLik(r),
       variances = as.data.frame(lme4::VarCorr(r))$vcov)
}

svyby <- function(d, statistic, variance = "taylor", fpc = FALSE, calibrate = "none",
                  lonely = "fail", draws = 0) {
  options(survey.lonely.psu = lonely)
  design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, fpc = if (fpc) ~psus,
                              data = d$sample)
  if (variance == "JKn") design <- survey::as.svrepdesign(design, "JKn", mse = TRUE)
  if (variance == "subbootstrap")
    design <- survey::as.svrepdesign(design, "subbootstrap", replicates = draws)
  if (calibrate != "none")
    design <- survey::calibrate(design, ~z, unname(unlist(d$totals)), calfun = calibrate,
                                epsilon = 1e-13, compress = FALSE)
  r <- switch(statistic,
    mean = survey::svyby(~y, ~area, design, survey::svymean),
    total = survey::svyby(~y, ~area, design, survey::svytotal),
    ratio = survey::svyby(~y, ~area, design, survey::svyratio, denominator = ~z))
  list(estimate = coef(r), mse = unlist(survey::SE(r))^2)
}

# emdi's files, read without installing it. Of its imports these calls need only nlme, MASS and lhs.
sourced <- function(folder) {
  library(nlme)
  package <- list2env(list(lhs = function(formula) formula[[2]], ginv = MASS::ginv))
  for (file in list.files(file.path(folder, "R"), full.names = TRUE)) sys.source(file, package)
  package
}
EMDI_INDICATORS <- c(mean = "Mean", headcount = "Head_Count", gap = "Poverty_Gap", gini = "Gini")

emdi_ebp <- function(d, weights, draws) {
  r <- emdi$ebp(income ~ x + z, d$census, "area", d$sample, "area", L = draws, threshold = 12,
                transformation = "log", seed = sample.int(1e6, 1), weights = if (weights) "w")
  found <- list(estimate = unlist(r$ind[EMDI_INDICATORS]),
                params = if (weights) emdi$coef.ebp(r, TRUE) else fixef(r$model),
                variances = c(getVarCov(r$model), r$model$sigma^2))
  if (weights) return(found)  # the rest is that of the fit without weights
  r$model$call$fixed <- r$fixed
  c(found, list(r_squared = emdi$lme_rsquared(r$model),
                `exp(area effects)` = exp(ranef(r$model)[[1]]),
                `exp(std. residuals)` = exp(residuals(r$model, type = "pearson"))))
}

emdi_fh <- function(d, method) {
  r <- emdi$fh(y ~ x + factor(group), "v", d$areas, "area", method, interval = c(0, 50), MSE = TRUE)
  list(estimate = r$ind$FH, mse = r$MSE$FH, variances = r$model$variance,
       params = r$model$coefficients$coefficients,
       r_squared = unlist(r$model$model_select[c("AdjR2", "FH_R2")]),
       `exp(area effects)` = exp(r$model$random_effects),
       `exp(std. residuals)` = exp(r$model$std_real_residuals))
}

emdi_direct <- function(d) {
  r <- emdi$direct("income", d$sample, "area", weights = "w", threshold = 12)
  rows <- order(as.numeric(as.character(r$ind$Domain)))
  setNames(as.list(r$ind[rows, EMDI_INDICATORS]), names(EMDI_INDICATORS))
}

# Writes a line for each batch and quantity: its name, a tab, and its values.
run <- function(result, folder, batches, task, ...) {
  files <- list.files(folder, full.names = TRUE)
  d <- setNames(lapply(files, read.csv), sub(".csv", "", basename(files), fixed = TRUE))
  for (batch in seq_len(batches)) {
    set.seed(batch)
    found <- task(d, ...)
    for (name in names(found))
      cat(name, "\t", paste(sprintf("%.13g", as.numeric(found[[name]])), collapse = " "), "\n",
          sep = "", file = result, append = TRUE)
  }
}
