# mice's own imputer. Each call makes one completed file, and the study's `imputations` repeats it.
impute <- function(sample, method = "pmm") {
  variables <- c("x", "a", "y")
  sample[variables] <- mice::complete(mice::mice(sample[variables], m = 1, method = method, printFlag = FALSE))
  sample
}
