# An lm imputer. Run as a script, it is called in a bare loop, and prints CPU microseconds a replicate.
#   Rscript lm.R REPLICATES
impute <- function(sample) {
  gaps <- is.na(sample$y)
  sample$y[gaps] <- predict(lm(y ~ x, sample, weights = weight), sample[gaps, ])
  sample
}

if (sys.nframe() == 0) {
  replicates <- as.integer(commandArgs(TRUE)[1])
  population <- data.frame(x = rgamma(1000, 3, scale = 2), weight = 5)
  population$y <- population$x + rnorm(1000)
  one <- function() {
    sample <- population[sample.int(1000, 200), ]
    sample$y[runif(200) > 0.7] <- NA
    completed <- impute(sample)
    sum(completed$weight * completed$y)
  }
  invisible(replicate(100, one()))
  cat(1e6 * sum(system.time(replicate(replicates, one()))[1:2]) / replicates, "\n")
}
