# glmnet's side of outside.py.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
place <- function(name) file.path(arguments[1], name)
numbers <- function(name) readBin(place(name), "double", file.size(place(name)) / 8)
family <- arguments[2]
y <- numbers("y")
strengths <- numbers("strengths")
shape <- c(length(y), as.integer(arguments[3]))
A <- if (file.exists(place("rows"))) {
  new("dgCMatrix", i = as.integer(numbers("rows")), p = as.integer(numbers("starts")), x = numbers("values"), Dim = shape)
} else {
  matrix(numbers("values"), shape[1])
}
if (family == "binomial") y <- as.numeric(y > 0)
glmnet.control(fdev = 0, devmax = 1)
cat("ready\n")
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  seconds <- system.time(
    fit <- glmnet(A, y, family, lambda = strengths, standardize = FALSE, intercept = FALSE,
                  thresh = as.numeric(line), maxit = 1e7, pmax = min(shape[2], 50000))
  )[["elapsed"]]
  found <- summary(if (is.list(fit$beta)) do.call(rbind, fit$beta) else fit$beta)
  writeBin(as.numeric(c(found$j - 1, found$i - 1, found$x)), place("solution"))
  cat(seconds, "\n")
}
