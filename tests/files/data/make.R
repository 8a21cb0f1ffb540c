# Writes the synthetic files of this folder. Run it here: Rscript make.R
# plain.xls.gz holds the table `plain` too. It was written cell by cell with the Python package xlwt.
# So was repeated.xls.gz, the table REPEATED of test_limits.py.
library(haven)

plain <- data.frame(area = c("01", "02", "10"), count = c(1L, NA, 3L), rate = c(0.5, NA, 1.25))
kinds <- plain
kinds$truth <- c(TRUE, NA, FALSE)
kinds$town <- c("Évora", NA, iconv("São João", "UTF-8", "latin1"))
kinds$size <- factor(c("small", NA, "large"), levels = c("small", "unused", "large"))
kinds$code <- factor(c("10", "5", "20"))
kinds$day <- as.Date(c("2024-01-31", NA, "1969-12-31"))
kinds$id <- bit64::as.integer64(c("12345678901234567", NA, "3"))
kinds$answer <- labelled_spss(c(1, 2, 9), c(yes = 1, no = 2, refused = 9), na_values = 9)
kinds$scaled <- scale(1:3)
kinds$row <- 1:3
kinds$nested <- list(1, 2:3, "a")
saveRDS(tibble::as_tibble(kinds), "kinds.rds", compress = "xz")

other <- data.frame(region = "north")
fit <- lm(rate ~ 1, plain)
save(plain, other, fit, file = "several.rda", compress = "bzip2")
saveRDS(list(plain = plain, n = 3), "list.rds", ascii = TRUE, compress = FALSE)
saveRDS(1:3, "vector.rds")
saveRDS(structure(list(area = 1:2e9), class = "data.frame", row.names = c(NA, -2e9L)), "huge.rds")

plain$rate[2] <- tagged_na("A")
write_sas(plain, "plain.sas7bdat")
plain$rate <- labelled(c(0.5, tagged_na("a"), 1.25), c(refused = tagged_na("a")))
write_dta(plain, "plain.dta")
system("gzip -9nf plain.sas7bdat plain.dta")
