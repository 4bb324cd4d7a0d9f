# Times lme4 and glmmTMB on the mixed model cases. Arguments: the task, the data file and, for lme4's fit alone, "fit".
# Prints one line of JSON.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
elapsed <- function(work) system.time(work)[["elapsed"]]
typical <- function(n, work) median(replicate(n, elapsed(work())))

if (arguments[1] == "lme4") {
  suppressMessages(library(lme4))
  quick <- glmerControl(calc.derivs = FALSE, optimizer = "nloptwrap")
  fitting <- function() glmer(deaths ~ nonwhite + offset(log(births)) + (1 | fips), data, poisson, control = quick)
  fit <- fitting()
  statistic <- function(refit) c(fixef(refit), getME(refit, "theta"), fitted(refit))
  cores <- parallel::detectCores()
  bootstrap <- function() bootMer(fit, statistic, nsim = 1000, seed = 1, parallel = "multicore", ncpus = cores)
  times <- if (length(arguments) > 2) list(fit = typical(11, fitting)) else
    list(bootstrap = elapsed(suppressMessages(suppressWarnings(bootstrap()))))
} else {
  suppressMessages(library(glmmTMB))
  fitting <- switch(arguments[1],
    fires = function(...) glmmTMB(
      fires ~ elevation + forest + offset(log(km2)) + (1 | area) + ar1(0 + factor(year) | area), data, poisson, ...
    ),
    burned = function(...) glmmTMB(
      burned_ha ~ elevation + forest + season + (1 | area:week), data, ziGamma(link = "log"),
      ziformula = ~ elevation + forest + season + (1 | area:week), ...
    ),
    crossed = function(...) glmmTMB(
      burned_ha ~ elevation + forest + season + (1 | area) + (1 | week), data, ziGamma(link = "log"),
      ziformula = ~ elevation + forest + season + (1 | area) + (1 | week), ...
    )
  )
  fit <- fitting()
  response <- names(fit$frame)[1]
  simulated <- simulate(fit, 9, seed = 1)
  # A refit starts at the estimates, and needs no standard errors.
  start <- Filter(length, split(unname(fit$fit$par), names(fit$fit$par)))
  refits <- sapply(simulated, function(values) {
    data[[response]] <<- values
    elapsed(suppressWarnings(fitting(se = FALSE, start = start)))
  })
  data <- read.csv(arguments[2])
  times <- list(fit = typical(5, fitting), refit = median(refits), loglik = as.numeric(logLik(fit)))
}
cat(jsonlite::toJSON(times, auto_unbox = TRUE, digits = 8), "\n")
