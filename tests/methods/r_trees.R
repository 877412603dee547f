# Writes tests/fixtures/r-trees.csv: Rscript r_trees.R > ../fixtures/r-trees.csv
library(rpart)
set.seed(1)
n <- 300
data <- data.frame(a = round(rnorm(n), 5), b = round(rgamma(n, 2), 5), g = sample(letters[1:4], n, TRUE), w = round(runif(n, 2, 9), 3))
data$y <- round(data$a^2 + sin(2 * data$b) + 1.5 * (data$g == "b") + rnorm(n), 4)
data$grade <- cut(data$y, c(-Inf, 0.5, 2, Inf), c("low", "middle", "high"))
data[runif(n) < 0.3, c("y", "grade")] <- NA
given <- data[!is.na(data$y), ]
data$y_by_rpart <- signif(predict(rpart(y ~ a + b + g, given, weights = w), data), 10)
data$grade_by_rpart <- predict(rpart(grade ~ a + b, given, weights = w), data, type = "class")
write.csv(data, row.names = FALSE, na = "", quote = FALSE)
