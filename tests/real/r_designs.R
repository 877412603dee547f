# Writes the sample and the reference numbers of test_declared_design.py. Run from the root; written for survey 4.1.1.
suppressMessages(library(survey))
options(survey.replicates.mse = TRUE)
set.seed(19)
d <- expand.grid(k = 1:8, psu = 1:2, h = 1:7)
n <- nrow(d)
d$x <- round(rgamma(n, 3) + d$h / 3, 2)
d$y <- ifelse(runif(n) < 0.75, round(5 + 2 * d$x + rnorm(n, d$psu, 2), 1), NA)
d$w <- round(runif(n, 20, 90))
d$zeros <- ifelse(runif(n) < 0.15 | (d$h == 3 & d$psu == 1), 0, d$w)
d$lonely <- ifelse(d$h %in% c(2, 5), 1, d$psu)
d$triples <- (d$k + d$psu) %% 3 + 3 * (d$h > 4) * (d$k > 5)
d$N <- 6 + d$h
d$p <- round(runif(14, 0.1, 0.4), 2)[d$psu + 2 * (d$h - 1)]
d$part <- 1 * (d$h %in% c(1, 2, 6, 7) & d$k > 2)

rows <- list()
record <- function(design, estimand, estimate, se, df) rows[[length(rows) + 1]] <<- data.frame(design, estimand, estimate, se, df)
usual <- function(name, design) {
  part <- subset(design, part == 1)
  each <- list(
    mean = svymean(~y, design, na.rm = TRUE), total = svytotal(~x, design), count = svytotal(~ I(1 * (h < 3)), design),
    ratio = svyratio(~y, ~x, design, na.rm = TRUE), domain = svymean(~x, part), domain_total = svytotal(~x, part)
  )
  for (label in names(each)) {
    df <- degf(if (grepl("domain", label)) part else design)
    record(name, label, as.numeric(coef(each[[label]])), as.numeric(SE(each[[label]])), df)
  }
}
usual("zeros", svydesign(~psu, strata = ~h, weights = ~zeros, data = d, nest = TRUE))
usual("zeros, elements", svydesign(~1, strata = ~h, weights = ~zeros, data = d))
usual("unequal", svydesign(~psu, strata = ~h, weights = ~w, fpc = ~p, pps = "brewer", data = d, nest = TRUE))
for (rule in c("certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  usual(rule, svydesign(~lonely, strata = ~h, weights = ~w, data = d, nest = TRUE))
  usual(paste0(rule, ", fpc"), svydesign(~lonely, strata = ~h, weights = ~w, fpc = ~N, data = d, nest = TRUE))
}

paired <- svydesign(~psu, strata = ~h, weights = ~w, data = d, nest = TRUE)
replicated <- list(
  brr = as.svrepdesign(paired, "BRR"), fay = as.svrepdesign(paired, "Fay", fay.rho = 0.3),
  bootstrap = as.svrepdesign(paired, "subbootstrap", replicates = 12),
  jk1 = as.svrepdesign(svydesign(~h, weights = ~w, data = d), "JK1"),
  jkn = as.svrepdesign(svydesign(~triples, strata = ~ I(h > 4), weights = ~w, data = d, nest = TRUE), "JKn")
)
imputed <- function(w, data) {
  fit <- lm.wfit(cbind(1, data$x)[!is.na(data$y), ], na.omit(data$y), w[!is.na(data$y)])
  weighted.mean(ifelse(is.na(data$y), cbind(1, data$x) %*% fit$coefficients, data$y), w)
}
weighted <- function(w, data) {
  data$scaled <- w / mean(w)
  p <- fitted(glm(!is.na(y) ~ x, quasibinomial, data, weights = scaled, control = list(epsilon = 1e-12)))
  sum(w / p * data$y, na.rm = TRUE)
}
written <- d
for (name in names(replicated)) {
  design <- replicated[[name]]
  usual(name, design)
  for (method in c("imputed", "weighted")) {
    redone <- withReplicates(design, get(method))
    record(name, method, as.numeric(coef(redone)), as.numeric(SE(redone)), degf(design))
  }
  weights <- weights(design, "analysis")
  written[paste0(name, "_", seq_len(ncol(weights)))] <- signif(weights, 12)
}
write.csv(written, "tests/fixtures/public-use.csv", row.names = FALSE)
write.csv(do.call(rbind, rows), "tests/fixtures/r-designs.csv", row.names = FALSE)
