# Writes the synthetic files of this folder that need only base R. Run it here: Rscript make_base.R
frame <- function(..., rows = 3L) structure(list(...), class = "data.frame", row.names = c(NA, -rows))

local <- c("2024-04-01 00:30:00", NA, "2023-12-31 23:59:59.5")
saveRDS(frame(
  berlin = as.POSIXct(local, tz = "Europe/Berlin"),
  lima = as.POSIXct(local, tz = "America/Lima"),
  far = structure(c(Inf, NA, 3000000), class = "Date"),
  quarter = structure(c(2024.25, NA, 1959.75), class = "yearqtr"),
  month = structure(c(2024 + 1 / 12, NA, 1959 + 11 / 12), class = "yearmon"),
  clock = structure(c(27000, NA, 129600), class = c("hms", "difftime"), units = "secs"),
  named = factor(c(a = "x", b = NA, c = "y")),
  named_count = c(a = 1L, b = NA, c = 3L),
  named_truth = c(a = TRUE, b = NA, c = FALSE),
  na_level = addNA(factor(c("x", NA, "y"))),
  school = factor(c("none", NA, "higher"), c("none", "primary", "higher"), ordered = TRUE),
  from_integers = as.character(c(100000L, NA, 7L)),
  from_doubles = as.character(c(1e5, NA, 0.1 + 0.2)),
  sorted = sort(c(3, 1, 2)),
  falling = 3:1,
  sex = structure(c("M", "X", "F"), labels = c(Man = "M", Woman = "F"), na_values = "X",
                  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "character")),
  no_zone = .POSIXct(c(1711924200, NA, 0))
), "classes.rds")

long <- lapply(setNames(nm = c("area", letters)), function(name) 1:2e8)
saveRDS(do.call(frame, c(long, rows = 2e8L)), "wide.rds")
save(list = c("long", "small"), file = "beside.rda",
     envir = list2env(list(long = long, small = frame(area = 1:3))))
