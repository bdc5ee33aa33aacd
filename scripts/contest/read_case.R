# Reads what write_arrays in outside.py wrote. The arguments are the folder, the family and the columns.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
place <- function(name) file.path(arguments[1], name)
numbers <- function(name) readBin(place(name), "double", file.size(place(name)) / 8)
family <- arguments[2]
y <- numbers("y")
shape <- c(length(y), as.integer(arguments[3]))
A <- if (file.exists(place("rows"))) {
  new("dgCMatrix", i = as.integer(numbers("rows")), p = as.integer(numbers("starts")), x = numbers("values"), Dim = shape)
} else {
  matrix(numbers("values"), shape[1])
}
