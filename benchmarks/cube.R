# One balanced joint imputation at n = 200 with sampling::samplecube: the three tables of Chauvet and
# Haziza (2011), section 3.3, each with one balancing variable a row. Prints CPU microseconds.
suppressMessages(library(sampling))
set.seed(1)
n <- 200
z <- rgamma(n, 40, scale = 0.05)
common <- 0.62 * rnorm(n)
ex <- common + rnorm(n); ey <- common + rnorm(n)
x <- z + sqrt(z) * ex; y <- z + sqrt(z) * ey
rx <- runif(n) < plogis(0.1 + 0.25 * z); ry <- runif(n) < plogis(0.1 + 0.25 * z)
cube <- function(recipients, donors, values) {
  cells <- expand.grid(j = which(donors), i = which(recipients))
  p <- rep(1 / sum(donors), nrow(cells))
  rows <- outer(cells$i, which(recipients), "==")
  samplecube(p * cbind(rows, values(cells$i, cells$j)), p, comment = FALSE, method = 2)
}
single <- function(e, other) function(i, j) sqrt(z[i]) * e[j] * cbind(1, z[i], other[i], sqrt(z[i]) * e[j])
spent <- system.time({
  cube(!rx & ry, rx, single(ex, y))
  cube(rx & !ry, ry, single(ey, x))
  cube(!rx & !ry, rx & ry, function(i, j) {
    z[i] * cbind(sqrt(z[i]) * ex[j], sqrt(z[i]) * ey[j], ex[j]^2, ey[j]^2, ex[j] * ey[j])
  })
})
cat(1e6 * sum(spent[1:2]), "\n")
