# Usage: Rscript cox.R table.csv. Prints the seconds, then each term's pooled estimate and error.
suppressMessages({library(smcfcs); library(survival)})
data <- read.csv(commandArgs(TRUE)[1])
set.seed(1)
formula <- "Surv(time, died) ~ x1 + x2 + g + z1 + z2"
methods <- c(x1 = "norm", x2 = "norm", g = "logreg")[names(data)]
methods[is.na(methods)] <- ""
seconds <- system.time({
  capture.output(imputed <- smcfcs(data, "coxph", formula, unname(methods), m = 10))
  fits <- lapply(imputed$impDatasets, function(d) coxph(as.formula(formula), d, ties = "breslow"))
  pooled <- mitools::MIcombine(fits)
})[["elapsed"]]
cat(seconds, paste(names(coef(pooled)), coef(pooled), sqrt(diag(vcov(pooled)))), sep = "\n")
