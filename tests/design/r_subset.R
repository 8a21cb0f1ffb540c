# Makes r_subset.csv. From the root of the repository:
#   python -m tests.synthetic | Rscript tests/design/r_subset.R > tests/design/r_subset.csv
suppressMessages(library(survey))
units <- read.csv(file("stdin"))
plain <- svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~psus, nest = TRUE, data = units)
designs <- list(
  plain = plain,
  calibrated = calibrate(plain, ~age, c(1180, 240, 350)),
  jackknife = as.svrepdesign(plain, type = "JKn", mse = TRUE)
)

run <- function(design, statistic) {
  # Some PSUs have no such unit, so dropping the other rows would give another variance.
  part <- subset(designs[[design]], sex == "f" & z > 8)
  FUN <- list(mean = svymean, total = svytotal)[[statistic]]
  areas <- svyby(~y, ~area, part, FUN)
  whole <- FUN(~y, part)
  data.frame(
    design, statistic, area = c(areas$area, "all"),
    estimate = c(coef(areas), coef(whole)), se = c(SE(areas), SE(whole))
  )
}

cases <- expand.grid(design = names(designs), statistic = c("mean", "total"), stringsAsFactors = FALSE)
cat("# ", R.version.string, ", survey ", format(packageVersion("survey")), "\n", sep = "")
write.csv(do.call(rbind, Map(run, cases$design, cases$statistic)), row.names = FALSE, quote = FALSE)
