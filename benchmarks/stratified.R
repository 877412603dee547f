# A stratified mean with its variance, in a loop over R survey. Prints CPU microseconds a replicate.
suppressMessages(library(survey))
replicates <- as.integer(commandArgs(TRUE)[1])
set.seed(1)
frame <- data.frame(h = sample(0:2, 6000, replace = TRUE))
frame$y <- rgamma(6000, shape = 2, scale = 10 + 5 * frame$h)
frame$N <- ave(frame$y, frame$h, FUN = length)
strata <- split(seq_len(6000), frame$h)
one <- function() {
  rows <- unlist(Map(sample, strata, c(100, 50, 50)))
  mean <- svymean(~y, svydesign(~1, strata = ~h, fpc = ~N, data = frame[rows, ]))
  c(coef(mean), vcov(mean))
}
invisible(one())
spent <- system.time(replicate(replicates, one()))
cat(1e6 * sum(spent[1:2]) / replicates, "\n")
