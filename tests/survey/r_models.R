# Writes tests/fixtures/r-models.csv: Rscript r_models.R > ../fixtures/r-models.csv
suppressMessages(library(survey))
icuSetCollate(locale = "en_US")
i <- 1:240
d <- data.frame(x = 5 + 3 * sin(i * i), z = cos(7 * i), g = c("a", "B", "c")[1 + (i * i + i %/% 7) %% 3], k = i %% 4)
d$y <- 2 + d$x + d$z * (d$g == "c") + d$x * sin(3 * i * i) / 2
d$b <- as.numeric(sin(5 * i * i) < (d$x - 5) / 5)
d$w <- 10 + 30 * sin(i)^2
d$stratum <- (i - 1) %/% 80
d$cluster <- (i - 1) %/% 8
d$clusters <- 25
d$elements <- 12
designs <- list(
  stratified = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  clustered = svydesign(~cluster, strata = ~stratum, weights = ~w, fpc = ~clusters, data = d),
  two_stage = svydesign(~cluster + i, strata = ~stratum, weights = ~w, fpc = ~clusters + elements, data = d)
)
models <- c(
  "y ~ x + z", "y ~ x * g", "y ~ 0 + g + x:I(z > 0)", "y ~ (x - 1) + factor(k)", "log(y) ~ poly(x, 3) + g",
  "y ~ splines::ns(x, 4) + z", "y ~ splines::bs(x, df = 5)", "y ~ poly(x, 2, raw = TRUE):z", "y ~ x + I(2 * x) + z",
  "b ~ x + g", "b ~ x * I(z > 0)", "I(y > 7) ~ x + z"
)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
rows <- function(design, model, where, fit, limits) {
  table <- coef(summary(fit))
  terms <- rownames(table)
  data.frame(design, model, where, term = terms, estimate = table[, 1], se = table[, 2], upper = limits[terms, 2])
}
found <- list()
for (model in models) {
  binomial <- grepl("^(b|I)", model)
  formula <- as.formula(model)
  family <- if (binomial) quasibinomial() else gaussian()
  if (binomial) {
    fit <- glm(formula, binomial(), d, control = tight)
    found <- c(found, list(rows("none", model, "", fit, confint.default(fit))))
  } else {
    fit <- lm(formula, d)
    found <- c(found, list(rows("none", model, "", fit, confint(fit))))
    fit <- lm(formula, d, weights = w)
    found <- c(found, list(rows("weighted", model, "", fit, confint(fit))))
  }
  for (name in if (grepl("2 \\* x", model)) NULL else names(designs)) {
    fit <- svyglm(formula, designs[[name]], family = family, control = tight)
    found <- c(found, list(rows(name, model, "", fit, confint(fit))))
  }
}
fit <- svyglm(y ~ x + z, subset(designs$clustered, cluster %% 3 > 0))
found <- c(found, list(rows("clustered", "y ~ x + z", "cluster % 3 > 0", fit, confint(fit))))
table <- do.call(rbind, found)
for (name in c("model", "term")) table[[name]] <- gsub("splines::", "", table[[name]])
table[5:7] <- signif(table[5:7], 10)
write.csv(table, row.names = FALSE)
