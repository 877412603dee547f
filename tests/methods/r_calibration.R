# Writes the fixtures of test_r_calibration.py: a synthetic sample, and R's weights and standard errors for it.
# Run with Rscript from the repository's root; written for survey 4.1.1 and sampling 2.9.
suppressMessages({
  library(survey)
  library(sampling)
})
options(expressions = 50000) # a strict trimming calls itself once for each pass

# 1. The sample: 3 strata of 4 areas of 5 households. A household has one weight, and responds as one.

set.seed(1)
homes <- data.frame(household = 1:60, area = rep(1:12, each = 5), stratum = rep(1:3, each = 20))
homes$w <- round(c(40, 70, 110)[homes$stratum] * runif(60, 0.6, 1.6), 1)
homes$interview <- rbinom(60, 1, c(0.9, 0.8, 0.75)[homes$stratum])
people <- homes[rep(1:60, sample(1:4, 60, TRUE, c(0.4, 0.4, 0.1, 0.1))), ]
n <- nrow(people)
people$sex <- sample(c("f", "m"), n, TRUE)
people$age <- sample(c("young", "mid", "old"), n, TRUE)
people$income <- round(rlnorm(n, 3 + 0.3 * (people$age == "mid"), 0.6), 1)
people$proxy <- round(people$income * rlnorm(n, 0, 0.25), 1)
people$spending <- round(5 + 0.6 * people$income + 4 * (people$sex == "f") + rnorm(12, 0, 2)[people$area] + rnorm(n, 0, 3), 1)
write.csv(people, "tests/fixtures/r-calibration-sample.csv", row.names = FALSE, quote = FALSE)

declare <- function(data) svydesign(~area, strata = ~stratum, weights = ~w, data = data)
responds <- people$interview == 1
respondents <- declare(people[responds, ])

# 2. The known totals, which the test repeats.

CELLS <- as.table(matrix(c(1500, 1300, 1500, 1200, 1200, 1600), 2, dimnames = list(sex = c("f", "m"), age = c("mid", "old", "young"))))
SEX <- margin.table(CELLS, "sex")
AGE <- margin.table(CELLS, "age")
MARGINS <- c(`(Intercept)` = sum(CELLS), sexm = SEX[["m"]], ageold = AGE[["old"]], ageyoung = AGE[["young"]])
TOTALS <- c(MARGINS, income = 232000)
MODEL <- ~ sex + age + income

# 3. The respondents' final weights, one column for each case.

# F(u) = 1/(1 - u), held within the bounds.
EMPIRICAL <- make.calfun(
  Fm1 = function(u, bounds) pmin(pmax(ifelse(u < 1, 1 / (1 - u), Inf), bounds$lower), bounds$upper) - 1,
  dF = function(u, bounds) ifelse(u < 1 & 1 / (1 - u) > bounds$lower & 1 / (1 - u) < bounds$upper, 1 / (1 - u)^2, 0),
  name = "empirical likelihood"
)
BOUNDS <- c(0.88, 1.27)

calibrated <- function(design, calfun, model = MODEL, totals = TOTALS, ...) {
  calibrate(design, model, totals, calfun = calfun, epsilon = 1e-12, maxit = 500, ...)
}
trimmed <- function(design, ...) trimWeights(design, ..., strict = TRUE)
by_household <- function(calfun, ...) {
  calibrated(svydesign(~household, weights = ~w, data = people[responds, ]), calfun, aggregate.stage = 1, ...)
}

# Newton's method for the sum of w F(z'b) x = TOTALS. gencalib has a looser tolerance than the test, so it only checks this.
instrumented <- function(method, F, dF) {
  data <- people[responds, ]
  x <- model.matrix(MODEL, data)
  z <- model.matrix(~ sex + age + proxy, data)
  b <- rep(0, ncol(z))
  for (step in 1:50) {
    u <- drop(z %*% b)
    b <- b + solve(crossprod(x, data$w * dF(u) * z), TOTALS - colSums(data$w * F(u) * x))
  }
  g <- F(drop(z %*% b))
  stopifnot(all.equal(g, gencalib(x, z, data$w, TOTALS, method = method), 1e-5, check.attributes = FALSE))
  data$w * g
}

propensity <- glm(interview ~ log(income) + factor(stratum), quasibinomial(), people,
  weights = w / mean(w), control = list(epsilon = 1e-14, maxit = 50)
)
adjusted <- declare(transform(people, w = w / fitted(propensity))[responds, ])
raked <- calibrated(adjusted, "raking")
middle <- quantile(weights(respondents), 0.5, type = 1)

designs <- list(
  linear = calibrated(respondents, "linear"),
  raking = calibrated(respondents, "raking"),
  empirical_likelihood = calibrated(respondents, EMPIRICAL),
  linear_bounded = calibrated(respondents, "linear", bounds = BOUNDS),
  raking_bounded = calibrated(respondents, "raking", bounds = BOUNDS),
  empirical_likelihood_bounded = calibrated(respondents, EMPIRICAL, bounds = BOUNDS),
  logit_bounded = calibrated(respondents, "logit", bounds = BOUNDS),
  logit_wide = calibrated(respondents, "logit", bounds = c(0.2, 5)),
  to_sample = calibrated(respondents, "raking", totals = colSums(people$w * model.matrix(MODEL, people))),
  rake = rake(respondents, list(~sex, ~age), list(SEX, AGE), control = list(epsilon = 1e-13, maxit = 500)),
  post_stratify = postStratify(respondents, ~ sex + age, CELLS),
  cells_and_income = calibrated(
    respondents, "raking", ~ 0 + sex:age + income,
    c(income = TOTALS[["income"]], setNames(c(CELLS), outer(paste0("sex", names(SEX)), paste0("age", names(AGE)), paste, sep = ":")))
  ),
  linear_household = by_household("linear"),
  raking_household = by_household("raking"),
  logit_household = by_household("logit", bounds = c(0.2, 5)),
  trim_upper = trimmed(respondents, upper = 125),
  trim_lower = trimmed(respondents, lower = 45),
  trim_both = trimmed(respondents, lower = 45, upper = 125),
  trim_expression = trimmed(respondents, upper = 1.5 * middle),
  propensity = adjusted,
  propensity_raking = raked,
  propensity_raking_trim = trimmed(raked, lower = 35, upper = 150)
)
final <- cbind(
  sapply(designs, weights),
  linear_instruments = instrumented("linear", function(u) 1 + u, function(u) 1),
  raking_instruments = instrumented("raking", exp, exp)
)
write.csv(signif(final, 11), "tests/fixtures/r-calibration-weights.csv", row.names = FALSE, quote = FALSE)

# 4. Estimates and standard errors after linear calibration, with full response.

whole <- calibrated(declare(people), "linear")
domains <- svyby(~spending, ~age, whole, svymean)
# svyby cannot give the covariances of a calibrated design's domains, so the difference is written in their totals.
whole <- update(whole, old = 1 * (age == "old"), young = 1 * (age == "young"))
whole <- update(whole, of_old = old * spending, of_young = young * spending)
difference <- svycontrast(svytotal(~ of_old + old + of_young + young, whole), quote(of_old / old - of_young / young))
results <- list(svytotal(~spending, whole), svymean(~spending, whole), domains, difference)
write.csv(
  data.frame(
    estimand = c("total", "mean", paste0("by_age[", domains$age, "]"), "difference"),
    estimate = signif(unlist(lapply(results, coef)), 12),
    se = signif(unlist(lapply(results, SE)), 12)
  ),
  "tests/fixtures/r-calibration-errors.csv",
  row.names = FALSE, quote = FALSE
)
