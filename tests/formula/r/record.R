# Draws formulas from the grammar, and records the span that R and lme4 give each. Run it in this folder:
#   Rscript record.R [COUNT]
# A span is recorded as its rank and as the sum of squares that it leaves of the random column y.
set.seed(1)
count <- as.integer(c(commandArgs(TRUE), 150)[1])
d <- expand.grid(f = c("u", "v", "w"), h = c("p", "q"), k = 1:3, t = c(FALSE, TRUE), s = c(FALSE, TRUE), again = 1:2)
d <- transform(d, again = NULL, y = round(rnorm(144), 3), x = round(rnorm(144), 3), z = round(runif(144, 1, 5), 3),
               n = sample(0:1, 144, TRUE), g = sample(4, 144, TRUE))
write.csv(d, "table.csv", row.names = FALSE, quote = FALSE)

pick <- function(...) sample(c(...), 1)
bracket <- function(text, p) if (runif(1) < p) paste0("(", text, ")") else text

number <- function(depth) {
  if (depth == 0) return(pick("x", "z", "k", "n", "t", "2", "1.5", "(f == 'u')", "(g %in% 2:3)"))
  text <- switch(pick("binary", "binary", "binary", "binary", "unary", "power", "call"),
    binary = paste(number(depth - 1), pick("+", "-", "*", "/", "%%", "%/%", "&", "|", ">", "<=", "=="), number(depth - 1)),
    unary = paste0(pick("-", "!"), number(depth - 1)),
    power = paste0(number(depth - 1), pick("^2", "^-1", "**2", "^2^0", " %in% c(1, 3) * 2")),
    call = sprintf(pick("abs(%s)", "cos(%s)", "ifelse(x > (%s), x, z)", "ifelse(x > (%s), s, t)"), number(depth - 1)))
  bracket(text, 0.2)
}

terms_of <- function(depth) {
  if (depth == 0) return(pick("x", "z", "n", "f", "h", "t", "s", "factor(k)", "I(x > 0)", "I(t)", "poly(z, 2)", "log(z)"))
  left <- terms_of(depth - 1)
  text <- switch(pick("binary", "binary", "binary", "binary", "binary", "intercept", "power"),
    binary = paste(left, pick("+", "+", "+", "-", ":", ":", "*", "/", "%in%"), terms_of(sample(depth, 1) - 1)),
    intercept = sprintf(pick("(%s - 1)", "(0 + %s)", "(-1 + %s)", "(%s + 1)", "(1 + %s)", "(%s - 0)", "(%s + -1)"), left),
    power = sprintf("(%s + %s)^%s", left, terms_of(0), pick(2, 3)))
  bracket(text, 0.5)
}

span <- function(X) {
  X <- X[, colSums(abs(X) > 1e-9) > 0, drop = FALSE]
  parts <- svd(sweep(X, 2, sqrt(colSums(X^2)), "/"))
  stopifnot(ncol(X) < 100, !any(parts$d > 1e-12 & parts$d < 1e-4))  # the rank must be beyond doubt
  U <- parts$u[, parts$d > 1e-8, drop = FALSE]
  sprintf("%d %.10g", ncol(U), sum((d$y - U %*% crossprod(U, d$y))^2))
}

plain <- function(formula) span(model.matrix(formula, model.frame(formula, d, na.action = na.fail)))

grouped <- function(formula) {
  spans <- lme4::mkReTrms(lme4::findbars(formula), model.frame(lme4::subbars(formula), d))$Ztlist
  paste(sort(vapply(spans, function(Zt) span(t(as.matrix(Zt))), "")), collapse = ", ")
}

# Formulas that R refuses, or that give values that are not finite, are passed over.
record <- function(texts, measure) {
  spans <- vapply(texts, function(text) tryCatch(measure(as.formula(paste("y ~", text))), condition = function(e) ""), "")
  head(paste(texts, spans, sep = "\t")[spans != ""], count)
}
drawn <- function(make) unique(replicate(3 * count, make()))
whole <- function(depth) sprintf(pick("%s", "%s", "%s", "0 + %s", "%s - 1"), terms_of(depth))

chosen <- c("I(t & z > 2)", "I(x > 0 & z > 2 | s)", "I(!x > 0)", "I(-x^2)", "I(2 * k %% 2)", "I(-k %/% 2)", "x %in% f",
            "x %in% f * h", "(x + z) %in% (f + h)", "(f + h)/x", "t/x", "0 + t", "0 + t + f", "x:t", "t:s", "n/x",
            "x + (z - 1)", "x - (z - 1)", "(1 + x):f", "x + z + -z", "x:z + x:f", "0 + x:z + x:f:h", "(x + z + f)^99")
groups <- c("g", "factor(g)", "as.factor(g)", "h:f", "h/f", "f/h/s", "factor(k):h", "h/factor(k)", "h/(f:s)")
writeLines(c(
  record(chosen, plain),
  record(drawn(function() whole(2)), plain),
  record(drawn(function() whole(3)), plain),
  record(drawn(function() sprintf(pick("I(%s)", "I(%s)", "0 + I(%s)", "I(%s):z"), number(sample(2:3, 1)))), plain)
), "plain.tsv")
writeLines(head(record(drawn(function() sprintf("(%s | %s)", whole(sample(0:2, 1)), pick(groups))), grouped), count / 2), "grouped.tsv")
