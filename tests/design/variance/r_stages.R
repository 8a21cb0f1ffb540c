# Makes r_stages.csv: a correction for each of two stages. From the root of the repository:
#   python -m tests.synthetic | Rscript tests/design/variance/r_stages.R > tests/design/variance/r_stages.csv
suppressMessages(library(survey))
full <- read.csv(file("stdin"))
row <- seq_len(nrow(full)) - 1
full <- transform(full, pair = row %/% 2, row = row, pairs = 4 + psu %% 4 * 3, rows = 8 + psu)
lonely <- full[full$stratum != 2 | full$row %% 8 < 2, ]

design <- function(ids, fpc, data = full) svydesign(ids, strata = ~stratum, fpc = fpc, nest = TRUE, data = data)
run <- function(case, design, lonely_psu = "fail") {
  options(survey.lonely.psu = lonely_psu)
  by_area <- function(statistic, FUN) {
    result <- svyby(~y, ~area, design, FUN)
    data.frame(case, statistic, area = result$area, estimate = coef(result), se = SE(result))
  }
  rbind(by_area("mean", svymean), by_area("total", svytotal))
}
pairs <- design(~ psu + pair, ~ psus + pairs)
options(survey.lonely.psu = "remove")
cat("# ", R.version.string, ", survey ", format(packageVersion("survey")), "\n", sep = "")
write.csv(rbind(
  run("pairs", pairs),
  run("rows", design(~ psu + row, ~ psus + rows)),
  run("calibrated", calibrate(pairs, ~sex, c(1000, 480))),
  run("lonely", design(~ psu + pair, ~ psus + pairs, lonely), "remove")
), row.names = FALSE, quote = FALSE)
