# Writes survreg.json, from this folder.
library(survival)
d <- read.csv("clinic.csv")
d$lo <- ifelse(d$months < 2, NA, ifelse(d$months < 8, floor(d$months), d$months))
d$hi <- ifelse(d$died == 0 & d$months >= 8, NA, ifelse(d$months < 8, pmax(floor(d$months) + 1, 2), d$months))
responses <- list(right = Surv(d$months, d$died), interval = Surv(d$lo, d$hi, type = "interval2"))
dists <- c(normal = "gaussian", lognormal = "lognormal", weibull = "weibull", exponential = "exponential")
lines <- c()
for (kind in names(responses)) for (dist in names(dists)) {
  fit <- survreg(responses[[kind]] ~ sex + age, d, dist = dists[dist], rel.tolerance = 1e-12)
  values <- c(coef(fit), sqrt(diag(vcov(fit)))[1:3], fit$scale^2, fit$loglik[2], AIC(fit))
  lines <- c(lines, sprintf('"%s %s": [%s]', kind, dist, paste(signif(values, 10), collapse = ", ")))
}
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "survreg.json")
