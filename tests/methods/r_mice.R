# Writes tests/fixtures/mice.csv, in about 15 minutes: Rscript r_mice.R > ../fixtures/mice.csv
suppressMessages(library(mice))
set.seed(1)
hide <- function(v, x) replace(v, runif(length(x)) >= plogis(1 + 0.8 * x), NA)

continuous <- function(n = 1000) {
  x <- rnorm(n)
  a <- 0.5 * x + rnorm(n)
  b <- 0.5 * x + 0.5 * a + rnorm(n)
  y <- 1 + 0.5 * x + 0.3 * a + 0.4 * b + rnorm(n)
  data.frame(x, a = hide(a, x), b = hide(b, x), y = hide(y, x))
}
categories <- function(n = 300) {
  x <- rnorm(n)
  b <- rbinom(n, 1, plogis(x - 0.5))
  g <- sample(c("p", "q", "r"), n, TRUE)
  y <- 1 + 0.5 * x + b + 0.7 * (g == "r") + rnorm(n)
  data.frame(x, b = factor(hide(b, x)), g = factor(hide(g, x)), y = hide(y, x))
}

# Each analysis is a model, the term, and its true value.
simulate <- function(study, generate, method, analyses, replicates = 1000) {
  results <- replicate(replicates, {
    files <- complete(mice(generate(), m = 5, maxit = 5, method = method, printFlag = FALSE), "all")
    sapply(analyses, function(analysis) {
      fits <- lapply(files, analysis[[1]])
      each <- sapply(fits, function(fit) coef(summary(fit))[analysis[[2]], 1:2])
      pooled <- pool.scalar(each[1, ], each[2, ]^2, n = nrow(files[[1]]), k = length(coef(fits[[1]])))
      error <- pooled$qbar - analysis[[3]]
      covers <- abs(error) < qt(0.975, pooled$df) * sqrt(pooled$t)
      c(bias = error, se_mean = sqrt(pooled$t), coverage = 100 * covers, fmi = pooled$fmi, df = pooled$df)
    })
  })
  for (estimand in names(analyses)) {
    own <- results[, estimand, ]
    se <- sd(own["bias", ])
    values <- c(rowMeans(own), se = se)
    errors <- c(apply(own, 1, sd) / sqrt(replicates), se / sqrt(2 * (replicates - 1)))
    cat(sprintf("%s,%s,%s,%.6g,%.3g\n", study, estimand, names(values), values, errors), sep = "")
  }
}

cat("study,estimand,measure,value,mcse\n")
slope <- list(slope = list(function(d) lm(y ~ x + a + b, d), "b", 0.4))
simulate("regression", continuous, "norm", slope)
simulate("pmm", continuous, "pmm", slope)
simulate("categories", categories, c("", "logreg", "polyreg", "norm"), list(
  slope = list(function(d) lm(y ~ x + b + g, d), "b1", 1),
  level = list(function(d) lm(y ~ x + b + g, d), "gr", 0.7),
  log_odds = list(function(d) glm(b ~ x, binomial, d), "x", 1)
))
