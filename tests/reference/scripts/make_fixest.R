# Writes fixest.json. See the README of the folder above.
source("tests/reference/scripts/cases.R")
library(fixest)
setFixest_notes(FALSE)

estimate <- function(fit, y2, results = "res") {
  name <- paste0("fit_", y2)
  keys <- sprintf(c("%s.params.iloc[-1]", "%s.bse.iloc[-1]", "%s.nobs"), results)
  setNames(list(coef(fit)[name], se(fit)[name], nobs(fit)), keys)
}

prison <- read_sample("prison")
formula <- "gcriv ~ gincpc + gpolpc | state + year | gpris ~ final1 + final2"
fit <- feols(as.formula(formula), prison, cluster = ~state, weights = ~size, fixef.tol = 1e-10)
record(
  "fixed effects, weights and clusters", "fixest", "feols(cluster = ~state, weights = ~size)",
  "prison", formula, list(groups = "state", weights = "size"), estimate(fit, "gpris")
)

# fixest's sphere has a radius of 6,376 km, and weakiv's one of 6,371 km.
regions <- read_sample("regions")
formula <- "y ~ x | d ~ z1 + z2"
spatial <- conley(100, distance = "spherical")
reduced <- feols(y ~ x + z1 + z2, regions, vcov = spatial)
record(
  "Conley, uniform", "fixest", "conley(100, distance = 'spherical')", "regions", formula,
  list(coords = c("lat", "lon"), cutoff = 100 * 6371 / 6376, kernel = "uniform", use_correction = TRUE),
  c(
    estimate(feols(as.formula(formula), regions, vcov = spatial), "d"),
    setNames(list(wald_statistic(reduced, vcov(reduced), c("z1", "z2"))), AR)
  )
)

# ---- Local projections, with fixest's own leads and lags ----
macro <- transform(read_sample("macro"), id = 1)
controls <- "l(y, 1:2) + l(g, 1:2) + l(i, 1:2)"
ahead <- function(name, h) {
  sprintf("I(%s)", paste(c(name, sprintf("f(%s, %d)", name, seq_len(h))), collapse = " + "))
}
for (cumulative in c("none", "y1", "both")) {
  expect <- list()
  for (h in c(1, 4)) {
    y1 <- if (cumulative == "none") sprintf("f(y, %d)", h) else ahead("y", h)
    y2 <- if (cumulative == "both") ahead("g", h) else "g"
    run <- function(text) {
      feols(as.formula(text), macro, panel.id = ~ id + t, vcov = NW(5), ssc = ssc(FALSE, G.adj = FALSE))
    }
    results <- sprintf("res[%d]", h)
    reduced <- run(sprintf("%s ~ %s + i", y1, controls))
    fit <- run(sprintf("%s ~ %s | %s ~ i", y1, controls, y2))
    expect <- c(expect, estimate(fit, sub("^fit_", "", names(coef(fit))[2]), results))
    expect[[sub("res", results, AR)]] <- wald_statistic(reduced, vcov(reduced), "i")
  }
  options <- list(horizons = c(1, 4), lags = 2, maxlags = 5, time = "t")
  if (cumulative != "none") options$cumulative <- cumulative
  record(
    paste("local projection, cumulative:", cumulative), "fixest", "feols(vcov = NW(5)) with no factor",
    "macro", NA, options, expect, projection = list(y1 = "y", y2 = "g", Z = "i")
  )
}

expect <- list()
for (h in c(0, 3)) {
  text <- sprintf(
    "f(gcriv, %d) ~ l(gcriv, 1) + l(gpris, 1) + l(final1, 1) | state | gpris ~ final1", h
  )
  fit <- feols(as.formula(text), prison, panel.id = ~ state + year, cluster = ~state)
  expect <- c(expect, estimate(fit, "gpris", sprintf("res[%d]", h)))
}
record(
  "local projection in a panel", "fixest", "feols(cluster = ~state)", "prison", NA,
  list(horizons = c(0, 3), lags = 1, panel = "state", time = "year", absorb = "state", groups = "state"),
  expect, projection = list(y1 = "gcriv", y2 = "gpris", Z = "final1")
)

print_cases()
