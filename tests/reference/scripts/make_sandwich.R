# Writes sandwich.json. See the README of the folder above.
source("tests/reference/scripts/cases.R")
suppressMessages({
  library(AER)
  library(clubSandwich)
  library(plm)
})

# Records the statistic from the reduced form and, unless `second` is NULL, the 2SLS standard error.
covariance <- function(name, packages, model, options, V, second = model$second) {
  expect <- setNames(list(wald_statistic(model$reduced, V(model$reduced), model$Z)), AR)
  if (!is.null(second)) {
    expect[[sprintf("res.params['%s']", model$y2)]] <- coef(second)[model$y2]
    expect[[sprintf("res.bse['%s']", model$y2)]] <- sqrt(V(second)[model$y2, model$y2])
  }
  call <- gsub(" +", " ", paste(deparse(body(V)), collapse = ""))
  record(name, packages, call, model$data, model$formula, options, expect)
}

describe <- function(data, y1, y2, X, Z) {
  rows <- read_sample(data)
  instruments <- paste(Z, collapse = " + ")
  reduced <- as.formula(sprintf("%s ~ %s + %s", y1, X, instruments))
  second <- as.formula(sprintf("%s ~ %s + %s | %s + %s", y1, X, y2, X, instruments))
  list(
    data = data, rows = rows, y2 = y2, Z = Z,
    formula = sprintf("%s ~ %s | %s ~ %s", y1, X, y2, instruments),
    reduced = lm(reduced, rows), second = ivreg(second, data = rows)
  )
}

both <- c("AER", "sandwich")

# ---- Independent rows and clusters ----
prison <- describe("prison", "gcriv", "gpris", "gincpc + gpolpc + cunem", c("final1", "final2"))
state <- prison$rows$state
covariance("nonrobust", "AER", prison, list(cov_type = "nonrobust"), function(m) vcov(m))
for (type in c("HC0", "HC1")) {
  V <- eval(bquote(function(m) sandwich::vcovHC(m, type = .(type))))
  covariance(type, both, prison, list(cov_type = type), V)
}
# For 2SLS, AER's leverage is not that of the second stage, which estimatr and weakiv use.
for (type in c("HC2", "HC3")) {
  V <- eval(bquote(function(m) sandwich::vcovHC(m, type = .(type))))
  covariance(type, "sandwich", prison, list(cov_type = type), V, second = NULL)
  fit <- estimatr::iv_robust(formula(prison$second), prison$rows, se_type = type)
  record(
    paste0(type, ", 2SLS"), "estimatr", sprintf("iv_robust(se_type = '%s')", type), "prison",
    prison$formula, list(cov_type = type), list("res.bse['gpris']" = fit$std.error["gpris"])
  )
}
covariance(
  "cluster", both, prison, list(groups = "state"),
  function(m) vcovCL(m, cluster = state, type = "HC1")
)
for (type in c("CR2", "CR3")) {
  V <- eval(bquote(function(m) vcovCR(m, cluster = state, type = .(type))))
  covariance(type, c("AER", "clubSandwich"), prison, list(cov_type = type, groups = "state"), V)
}
hotelling <- Wald_test(
  prison$reduced, constrain_zero(prison$Z), "CR2", cluster = state, test = "HTZ"
)
record(
  "CR2, Hotelling", "clubSandwich", "Wald_test(test = 'HTZ')", "prison", prison$formula,
  list(cov_type = "CR2", groups = "state"), list("res.test(0, 'AR').pvalue" = hotelling$p_val)
)

regions <- describe("regions", "y", "d", "x", c("z1", "z2"))
for (groups in list(c("a", "b"), c("a", "b", "c"))) {
  covariance(
    paste0(length(groups), "-way clusters"), both, regions, list(groups = groups),
    function(m) vcovCL(m, cluster = regions$rows[groups], type = "HC1")
  )
}

# ---- Panels ----
panel <- prison
panel$reduced <- plm(
  gcriv ~ gincpc + gpolpc + cunem + final1 + final2, prison$rows,
  index = c("state", "year"), model = "pooling"
)
panel$second <- plm(
  gcriv ~ gincpc + gpolpc + cunem + gpris | gincpc + gpolpc + cunem + final1 + final2, prison$rows,
  index = c("state", "year"), model = "pooling"
)
lags <- list(time = "year", maxlags = 2, use_correction = FALSE)
covariance(
  "Driscoll-Kraay", "plm", panel, c(list(cov_type = "driscoll-kraay"), lags),
  function(m) vcovSCC(m, maxlag = 2)
)
covariance(
  "panel Newey-West", "plm", panel, c(list(cov_type = "hac-panel", groups = "state"), lags),
  function(m) vcovNW(m, maxlag = 2)
)

# ---- Series ----
days <- "mon + tues + wed + thurs"
fish <- describe("fish", "ltotqty", "lavgprc", days, c("wave2", "wave3", "speed3"))
newey_west <- function(m) NeweyWest(m, lag = 4, prewhite = FALSE)
covariance("Newey-West", both, fish, list(maxlags = 4), newey_west)
covariance(
  "Parzen", both, fish, list(maxlags = 4, kernel = "parzen"),
  function(m) kernHAC(m, kernel = "Parzen", bw = 5, prewhite = FALSE, adjust = FALSE)
)
covariance(
  "quadratic spectral", both, fish, list(maxlags = 4, kernel = "qs"),
  function(m) kernHAC(m, kernel = "Quadratic Spectral", bw = 4, prewhite = FALSE, adjust = FALSE)
)

# Both reduced forms with their joint covariance, from which every robust test follows.
joint <- lm(
  cbind(ltotqty, lavgprc) ~ mon + tues + wed + thurs + wave2 + wave3 + speed3, fish$rows
)
keep <- paste0(rep(c("ltotqty", "lavgprc"), each = 3), ":", fish$Z)
record(
  "Newey-West, both reduced forms", "sandwich", "NeweyWest(lag = 4, prewhite = FALSE)", "fish",
  fish$formula, list(maxlags = 4), list(),
  coef = unname(coef(joint)[fish$Z, ]), cov = unname(newey_west(joint)[keep, keep])
)

# Kleibergen's K test, of the slope and the intercept together. gmm multiplies its covariance by
# n / (n - 11), for the 11 moments and derivatives that vary, and that factor is taken out here.
moments <- gmm::gmm(
  ltotqty ~ lavgprc, ~ wave2 + wave3 + speed3, data = fish$rows,
  kernel = "Bartlett", bw = 5, prewhite = FALSE
)
K <- gmm::KTest(moments, c(7.9, -0.6))$test[, 1] * nrow(fish$rows) / (nrow(fish$rows) - 11)
record(
  "Newey-West, K test", "gmm", "KTest(theta0 = c(7.9, -0.6)), Bartlett kernel with bw = 5, no factor",
  "fish",
  "ltotqty ~ 1 | lavgprc ~ wave2 + wave3 + speed3", list(maxlags = 4), list(),
  null = c(7.9, -0.6), statistics = list(K = K[1], J = K[2], AR = K[3])
)

print_cases()
