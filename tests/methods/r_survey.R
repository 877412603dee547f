# Prints the reference numbers of test_r_survey.py as Python literals. Run with Rscript; written for survey 4.1.1.
suppressMessages(library(survey))
data(api)
options(survey.replicates.mse = TRUE)

literal <- function(x) {
  if (is.list(x)) return(paste0("{", paste0('"', names(x), '": ', sapply(x, literal), ",", collapse = " "), "}"))
  numbers <- ifelse(is.na(x), "nan", sprintf("%.12g", x))
  if (length(x) == 1) numbers else paste0("(", paste(numbers, collapse = ", "), ")")
}
show <- function(name, x) cat(name, " = ", literal(x), "\n", sep = "")
each <- function(names, f) sapply(names, f, simplify = FALSE)

SAMPLES <- c("apistrat", "apiclus1", "apiclus2")
declare <- function(name, data = get(name), fpc = TRUE) {
  switch(name,
    apistrat = svydesign(~1, strata = ~stype, weights = ~pw, fpc = if (fpc) ~fpc, data = data),
    apiclus1 = svydesign(~dnum, weights = ~pw, fpc = if (fpc) ~fpc, data = data),
    apiclus2 = svydesign(~ dnum + snum, weights = ~pw, fpc = if (fpc) ~ fpc1 + fpc2, data = data)
  )
}
# With two stages it warns that it drops the second stage's finite-population correction.
jackknife <- function(design) suppressWarnings(as.svrepdesign(design, if (design$has.strata) "JKn" else "JK1"))

# 1. Quantiles and domain means: estimate, lower and upper limit.

woodruff <- function(design, p) svyquantile(~api00, design, p, qrule = "math", interval.type = "mean")$api00[1:3]
show("QUANTILES", each(SAMPLES, function(name) {
  design <- declare(name)
  c(
    each(c("0.25", "0.5", "0.9"), function(p) woodruff(design, as.numeric(p))),
    each(
      paste0(c("0.25", "0.5", "0.9"), ", where=awards == 'Yes'"),
      function(p) woodruff(subset(design, awards == "Yes"), as.numeric(sub(",.*", "", p)))
    ),
    list("0.5, where=stype == 'H'" = woodruff(subset(design, stype == "H"), 0.5))
  )
}))

show("DOMAIN_MEANS", each(SAMPLES, function(name) {
  each(c("awards == 'Yes'", "stype == 'H'", "meals > 80"), function(where) {
    domain <- declare(name)[eval(str2lang(where), get(name)), ]
    mean <- svymean(~api00, domain)
    c(coef(mean), confint(mean, df = degf(domain)))
  })
}))

# 2. Calibration to the population: the total, the mean, the ratio and a domain's mean.
# The units are those of replicate 1 of the test's two studies, from Result.replay.

SCHOOLS <- c(
  40, 85, 100, 135, 171, 176, 230, 291, 304, 321, 335, 366, 435, 458, 589, 682, 699, 838, 896, 922, 958, 1049, 1136,
  1246, 1259, 1351, 1374, 1438, 1479, 1623, 1653, 1692, 2176, 2195, 2397, 2526, 2621, 2640, 2734, 2738, 2811, 2812,
  2836, 2838, 2936, 3085, 3089, 3199, 3268, 3322, 3328, 3631, 3665, 3676, 3736, 3755, 3935, 3993, 4223, 4365, 4462,
  4670, 4754, 5066, 5078, 5146, 5154, 5234, 5375, 5474, 5477, 5527, 5706, 5790, 5813, 5888, 5930, 6077, 6091, 6113
)
DISTRICTS <- c(
  5, 17, 26, 27, 43, 48, 78, 93, 181, 189, 205, 212, 344, 363, 365, 384, 437, 487, 502, 535, 578, 616, 625, 674, 677,
  742, 788, 796, 822, 834
)
apipop$schools <- ave(apipop$snum, apipop$stype, FUN = length)
apipop$districts <- length(unique(apipop$dnum))
DRAWN <- list(
  stratified = svydesign(~1, strata = ~stype, fpc = ~schools, data = subset(apipop, snum %in% SCHOOLS)),
  cluster = svydesign(~dnum, fpc = ~districts, data = subset(apipop, dnum %in% DISTRICTS))
)
MODEL <- ~ meals + ell + stype
calibrated <- function(design) {
  design <- calibrate(design, MODEL, colSums(model.matrix(MODEL, apipop)), compress = FALSE)
  list(
    svytotal(~api00, design), svymean(~api00, design), svyratio(~api00, ~api99, design),
    svymean(~api00, subset(design, awards == "Yes"))
  )
}
variances <- function(results) sapply(results, function(result) SE(result)^2)
estimands <- function(w, data) {
  y <- w * data$api00
  domain <- data$awards == "Yes"
  c(sum(y), sum(y) / sum(w), sum(y) / sum(w * data$api99), sum(y[domain]) / sum(w[domain]))
}

# Squared deviations from the replicates' mean (mse = FALSE) under R's n - 1 bootstrap weights. Those lack the
# finite-population correction, so their changes are shrunk by sqrt(1 - f). The calibration is written out, as survey's
# replicate designs are far too slow with so many sets.
bootstrap_squares <- function(design) {
  data <- design$variables
  x <- model.matrix(MODEL, data)
  totals <- colSums(model.matrix(MODEL, apipop))
  estimate <- function(w) estimands(w * drop(x %*% solve(crossprod(x, w * x), totals)), data)
  w <- weights(design)
  stopifnot(all.equal(estimate(w), sapply(calibrated(design), coef), 1e-9, check.attributes = FALSE))
  factors <- as.matrix(subbootweights(design$strata[, 1], design$cluster[, 1], 40000)$repweights)
  replicates <- apply(w * (1 + sqrt(1 - 1 / w) * (factors - 1)), 2, estimate)
  (replicates - rowMeans(replicates))^2
}

set.seed(1)
show("TO_POPULATION", lapply(DRAWN, function(design) {
  squares <- bootstrap_squares(design)
  list(
    schools = sum(design$variables$snum),
    estimate = sapply(calibrated(design), coef),
    linearised = variances(calibrated(design)),
    jackknife = variances(calibrated(jackknife(design))),
    bootstrap = signif(rowMeans(squares), 5),
    cv_of_squares = signif(apply(squares, 1, sd) / rowMeans(squares), 3)
  )
}))

# 3. Weighting for nonresponse: the same four estimands.

responds <- function(data) (37 * data$snum) %% 100 >= 15 + data$meals %/% 3
TERMS <- ~ api99 + meals

# The adjusted weights by R's own fits, for the estimates and the jackknife.
FITTED <- list(
  calibration = function(w, data) {
    kept <- responds(data) & w > 0
    respondents <- svydesign(~1, weights = w[kept], data = data[kept, ])
    totals <- colSums(w * model.matrix(TERMS, data))
    replace(0 * w, kept, weights(calibrate(respondents, TERMS, totals)))
  },
  propensity_weighting = function(w, data) {
    fit <- glm.fit(model.matrix(TERMS, data), responds(data), w / mean(w),
      family = quasibinomial(), control = list(epsilon = 1e-14, maxit = 50)
    )
    w * responds(data) / fit$fitted.values
  }
)
# The same in arithmetic that takes complex weights, so that a complex step gives derivatives to machine precision.
ANALYTIC <- list(
  calibration = function(w, x, r) w * r * drop(x %*% solve(t(x) %*% (w * r * x), t(x) %*% w)),
  propensity_weighting = function(w, x, r) {
    beta <- rep(0, ncol(x))
    for (step in 1:25) {
      p <- drop(1 / (1 + exp(-x %*% beta)))
      beta <- beta + solve(t(x) %*% (w * p * (1 - p) * x), t(x) %*% (w * (r - p)))
    }
    w * r / p
  }
)
linearised_values <- function(method, data) {
  adjust <- function(w) ANALYTIC[[method]](w, model.matrix(TERMS, data), responds(data))
  stopifnot(all.equal(adjust(data$pw), FITTED[[method]](data$pw, data), 1e-9, check.attributes = FALSE))
  units <- seq_len(nrow(data))
  t(sapply(units, function(i) Im(estimands(adjust(data$pw + 1e-20i * (units == i)), data)) / 1e-20))
}

show("AFTER_NONRESPONSE", each(SAMPLES, function(name) {
  each(names(FITTED), function(method) {
    data <- get(name)
    estimate <- function(w, data) estimands(FITTED[[method]](w, data), data)
    replicated <- function(fpc) diag(vcov(withReplicates(jackknife(declare(name, fpc = fpc)), estimate)))
    list(
      estimate = estimate(data$pw, data),
      linearised = diag(vcov(svytotal(linearised_values(method, data), declare(name, fpc = FALSE)))),
      jackknife = replicated(FALSE),
      jackknife_fpc = replicated(TRUE)
    )
  })
}))
