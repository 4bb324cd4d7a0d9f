# The static zero-inflated negative binomial fit in glmmTMB. Arguments: the data file.
suppressMessages(library(glmmTMB))
data <- read.csv(commandArgs(TRUE)[1])
fit <- function() glmmTMB(cases ~ cos52 + sin52, ziformula = ~cos52, family = nbinom2, data = data)
loglik <- as.numeric(logLik(fit()))
seconds <- median(replicate(11, system.time(fit())[["elapsed"]]))
cat(sprintf('{"seconds": %g, "loglik": %.3f}\n', seconds, loglik))
