# Draws synthetic data, expressions and formulas, and stores what R makes of them.
# Rscript make.R [folder] [cases of each kind] [seed]
args <- commandArgs(TRUE)
folder <- if (length(args) > 0) args[1] else "."
count <- if (length(args) > 1) as.integer(args[2]) else 300
set.seed(if (length(args) > 2) as.integer(args[3]) else 1)
library(splines)
options(warn = -1)
store <- function(table, name) write.csv(table, file.path(folder, name), row.names = FALSE, na = "")
digits <- function(x) paste(sprintf("%.10g", as.numeric(x)), collapse = " ")
pick <- function(...) { choices <- c(...); choices[sample.int(length(choices), 1)] }

steps <- c("none", "primary", "secondary", "higher")
draw <- function(n, spread) data.frame(
  x = round(rnorm(n, 5, spread), 2), z = round(runif(n, 0.5, 3), 2), k = sample(0:3, n, TRUE),
  u = runif(n) < 0.5, v = runif(n) < 0.5, s = sample(c("no", "yes"), n, TRUE),
  d = sample(c("1", "2", "10"), n, TRUE),
  f = factor(sample(c("b", "c", "a"), n, TRUE), c("b", "c", "a")),
  o = ordered(sample(steps, n, TRUE), steps), y = round(rnorm(n), 2)
)

# Each capital in <> is filled from its own rules: a number, a condition, text, a term, a factor.
rules <- list(
  N = list(
    c("x", "z", "k", "x", "z", "k", "2", "3L", "0", ".5", "as.numeric(o)", "as.numeric(d)"),
    c("<N> + <N>", "<N> - <N>", "<N> * <N>", "<N> / <N>", "<N>^2", "z^-<N>", "-<N>", "(<N>)",
      "<N> %% 2", "<N> %/% 2", "(<L>) + (<L>)", "(<L>) * <N>", "-(<L>)", "ifelse(<L>, <N>, <N>)",
      "ifelse(<L>, <N>, NA)", "pmax(<N>, <N>)", "pmin(<N>, <N>, 2, na.rm = TRUE)", "abs(<N>)",
      "log(<N>)", "log(z, 10)", "sqrt(<N>)", "round(<N>)", "round(<N>, 1)", "floor(<N>)",
      "ceiling(<N>)", "sign(<N>)", "as.integer(<N>)", "as.numeric(<L>)", "asinh(<N>)",
      "plogis(<N>)", "as.numeric(factor(<S>))", "as.numeric(relevel(f, 'a'))", "scale(x)",
      "cut(<N>, c(-Inf, 1, 2, Inf), labels = FALSE)", "as.integer(cut(x, 3))",
      "as.integer(cut(k, 0:3, include.lowest = TRUE, right = FALSE))")
  ),
  L = list(
    c("u", "v", "u", "TRUE", "x > 5", "k == 1", "s == 'yes'", "f != 'a'", "o >= 'secondary'",
      "o < 'primary'", "'higher' > o", "d == 1", "k == '2'", "f %in% c('a', 'b')", "k %in% 1:2",
      "k %in% c(0, NA)", "d %in% c(1, 10)", "is.na(f)", "o == 'none'", "u == 1", "u == F"),
    c("<L> & <L>", "<L> | <L>", "<L> & <L>", "<L> | <L>", "!<L>", "(<L>)", "<N> > <N>",
      "<N> <= <N>", "<N> == <N>", "<N> != <N>", "(<L>) == (<L>)", "<N> & <L>", "!<N>",
      "is.na(<N>)", "xor(<L>, <L>)", "ifelse(<L>, <L>, <L>)", "<S> == <S>", "<S> < <S>",
      "<S> %in% c('yes', 'a')", "<N> %in% c(1, 2)", "!k %in% seq(0, 2, by = 2)", "<S> == <N>",
      "f == <S>", "f > 'a'", "as.logical(<N>)", "cut(<N>, c(-Inf, 2.5, Inf)) == '(2.5, Inf]'",
      "cut(<N>, c(-Inf, 2.5, Inf)) == '(-Inf,2.5]'", "factor(<L>) == 'TRUE'",
      "cut(<N>, c(-Inf, 1, 4, Inf), c('l', 'm', 'h'), ordered_result = TRUE) > 'l'",
      "ordered(f, levels = c('c', 'a', 'b')) <= 'a'", "factor(k, 0:3, c(1, 1, 2, 2)) == 2")
  ),
  S = list(
    c("s", "d", "'yes'", "\"a\"", "as.character(f)", "as.character(k)"),
    c("ifelse(<L>, <S>, <S>)", "ifelse(<L>, <S>, NA)", "as.character(<L>)", "as.character(o)")
  ),
  T = list(
    c("x", "z", "u", "v", "s", "f", "o", "x", "z", "u", "f", "<F>"),
    c("<T> + <T>", "<T> + <T>", "<T> + <T>", "<T>:<T>", "<T>:<T>", "<T> * <T>", "<T>/<T>",
      "<T> %in% <T>", "(<T>)", "(<T> + <T>)", "(<T> + <T>)^2", "<T> - <T>", "<T> - 1", "0 + <T>",
      "-1 + <T>", "<T> + 1", "<T> - 0")
  ),
  F = list(c(
    "factor(k)", "I(x > 5)", "(z > 2)", "I(u & v)", "I(u + v)", "I(!u)", "log(z)", "I(x^2)",
    "I(o > 'primary')", "ifelse(u, x, 0)", "ifelse(x > 5, 'hi', 'lo')", "relevel(f, ref = 'c')",
    "relevel(factor(k), 3)", "cut(x, c(-Inf, 4.5, 5.5, Inf))", "C(f, contr.sum)", "ordered(k)",
    "C(o, contr.helmert)", "poly(z, 2)", "poly(x, 2, raw = TRUE)", "scale(x)", "bs(x, df = 4)",
    "ns(x, df = 3)", "ns(z, knots = c(1, 2))", "bs(z, knots = 2, degree = 1)", "pmin(x, 5)",
    "ns(x, 3, Boundary.knots = c(4, 6))", "I(f %in% c('a', 'c'))", "as.numeric(o)"
  ))
)
grow <- function(symbol, depth) {
  own <- rules[[symbol]]
  text <- pick(own[[if (depth > 0 && runif(1) < 0.8) length(own) else 1]])
  while ((at <- regexpr("<[A-Z]>", text)) > 0) {
    regmatches(text, at) <- grow(substr(text, at + 1, at + 1), depth - 1)
  }
  text
}

# Expressions, on rows with missing values. What R refuses has no values.
gappy <- draw(16, 1)
for (column in names(gappy)) gappy[sample(16, 3), column] <- NA
store(gappy, "gappy.csv")
texts <- unique(replicate(count, grow(pick("N", "L"), pick(2, 3))))
texts <- texts[grepl("\\b[xzkuvsdfo]\\b", texts)]
store(data.frame(text = texts, values = sapply(texts, function(text) {
  tryCatch(digits(rep_len(eval(str2lang(text), gappy), 16)), error = function(e) NA)
})), "expressions.csv")

# Formulas. The rank and the projection of y identify the space that the columns span, and the
# predictions show that other rows, of a wider range, are coded alike.
units <- draw(200, 1)
others <- draw(8, 2)
store(units, "units.csv")
store(others, "others.csv")
texts <- unique(replicate(count, grow("T", pick(2, 3))))
store(do.call(rbind, lapply(texts, function(text) tryCatch({
  fit <- lm(as.formula(paste("y ~", text)), units)
  data.frame(text, rank = fit$rank, squares = digits(sum(fitted(fit)^2)),
             predicted = digits(sum(predict(fit, others) * others$y)))
}, error = function(e) data.frame(text, rank = NA, squares = NA, predicted = NA)))), "formulas.csv")

# Single terms, whose columns themselves must agree: on the first rows, and on the others.
texts <- c(
  setdiff(rules$F[[1]], "factor(k)"), "ns(x)", "ns(x, df = 4, intercept = TRUE) - 1",
  "bs(x, df = 5, intercept = TRUE) - 1", "bs(x, df = 5, Boundary.knots = c(3, 7))",
  "splines::bs(x, 3, degree = 2)", "scale(x, center = FALSE)", "scale(x, center = 1, scale = 2)", "C(f, contr.SAS)",
  "factor(k, c(2, 0, 1, 3))", "cut(z, seq(0, 3, 0.75), right = FALSE, include.lowest = TRUE)",
  "0 + u + x", "x:u", "f/x", "0 + f:s"
)
store(data.frame(text = texts, values = sapply(texts, function(text) {
  fit <- lm(as.formula(paste("y ~", text)), units)
  later <- model.matrix(terms(fit), model.frame(terms(fit), others, xlev = fit$xlevels),
                        contrasts.arg = fit$contrasts)
  digits(c(units$y %*% model.matrix(fit), others$y %*% later))
})), "columns.csv")
