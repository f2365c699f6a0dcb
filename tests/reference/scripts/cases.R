# What the two R scripts share. Their one argument is the folder that peer_samples.py wrote.

read_sample <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))

# The Anderson-Rubin statistic at zero is the Wald statistic of the instruments in the reduced form.
wald_statistic <- function(fit, V, names) {
  b <- coef(fit)[names]
  drop(b %*% solve(as.matrix(V)[names, names], b))
}
AR <- "res.test(0, 'AR').statistic"

versions <- function(packages) {
  found <- vapply(packages, function(p) packageDescription(p)$Version, "")
  paste0("R, ", paste(packages, found, collapse = " and "))
}

cases <- list()

# `expect` maps an expression on weakiv's results to R's value for it.
record <- function(name, packages, call, data, formula, options, expect, ...) {
  case <- list(
    name = name, source = paste0(versions(packages), ": ", call), data = data, formula = formula,
    options = options, expect = lapply(expect, unname), ...
  )
  cases[[length(cases) + 1]] <<- jsonlite::toJSON(case, auto_unbox = TRUE, digits = I(14))
}

print_cases <- function() cat("[", paste(cases, collapse = ",\n"), "]", sep = "\n")
