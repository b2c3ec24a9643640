# Writes mixed_peers.json: lme4 and glmmTMB fits of nested, crossed and dispersion models to the
# shipped data. From the top of the repository: Rscript tests/reference/mixed_peers.R
# Needs Debian's r-cran-lme4, r-cran-glmmtmb and r-cran-jsonlite.
suppressMessages({library(lme4); library(glmmTMB)})

data_set <- function(name) {
  d <- read.csv(file.path("datasets", paste0(name, ".csv")))
  if (name == "verbagg") d$y <- as.integer(d$r2 == "Y")
  if (name == "sleepstudy") d$half <- as.integer(d$Days >= 5)
  if (name == "epilepsy") d$half <- as.integer(d$visit >= 3)
  d
}

# Variances and covariances as the lower triangle by column, in the order of `groups`.
triangles <- function(blocks, groups) {
  unlist(lapply(groups, function(g) blocks[[g]][lower.tri(blocks[[g]], diag = TRUE)]))
}

by_tmb <- function(data, formula, family, link, groups, r_family) {
  control <- glmmTMBControl(optCtrl = list(iter.max = 2000, eval.max = 2000))
  fit <- glmmTMB(as.formula(formula), data_set(data), family = r_family, control = control)
  stopifnot(fit$sdr$pdHess)
  dispersion <- switch(family, negative_binomial = sigma(fit), gamma = 1 / sigma(fit)^2, NULL)
  list(peer = "glmmTMB", data = data, formula = formula, family = family, link = link,
       n_quad = 1, loglik = as.numeric(logLik(fit)),
       estimate = unname(c(fixef(fit)$cond, triangles(VarCorr(fit)$cond, groups), dispersion)),
       se = I(unname(sqrt(diag(vcov(fit)$cond)))))
}

by_lme4 <- function(data, formula, family, link, groups) {
  d <- data_set(data)
  if (family == "gaussian") {
    fit <- lmer(as.formula(formula), d, REML = FALSE, control = lmerControl("bobyqa"))
  } else {
    control <- glmerControl("bobyqa", tolPwrss = 1e-12)
    fit <- glmer(as.formula(formula), d, family = get(family)(link), control = control)
  }
  modes <- ranef(fit, condVar = TRUE)[[groups[1]]]
  list(peer = "lme4", data = data, formula = formula, family = family, link = link,
       n_quad = 1, loglik = as.numeric(logLik(fit)),
       estimate = unname(c(fixef(fit), triangles(VarCorr(fit), groups),
                           if (family == "gaussian") sigma(fit)^2)),
       modes = list(group = groups[1], level = as.integer(rownames(modes)[1:5]),
                    mode = modes[1:5, 1], variance = attr(modes, "postVar")[1, 1, 1:5]))
}

models <- list(
  nested_binomial = by_lme4("verbagg", "y ~ Anger + btype + (1 | id/situ)", "binomial", "logit",
                            c("id", "situ:id")),
  nested_poisson = by_lme4("epilepsy", "count ~ zBase + Trt + (1 | patient/half)", "poisson",
                           "log", c("patient", "half:patient")),
  nested_gaussian = by_lme4("sleepstudy", "Reaction ~ Days + (1 | Subject/half)", "gaussian",
                            "identity", c("Subject", "half:Subject")),
  crossed_poisson = by_lme4("epilepsy", "count ~ zBase + (1 | patient) + (1 | visit)", "poisson",
                            "log", c("patient", "visit")),
  nested_slopes = by_tmb("verbagg", "y ~ mode + btype + (mode | id) + (1 | id:situ)", "binomial",
                         "probit", c("id", "id:situ"), binomial("probit")),
  cloglog = by_tmb("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)",
                   "binomial", "cloglog", "herd", binomial("cloglog")),
  negative_binomial = by_tmb("epilepsy", "count ~ zBase * Trt + visit + (1 | patient)",
                             "negative_binomial", "log", "patient", nbinom2()),
  gamma = by_tmb("sleepstudy", "Reaction ~ Days + (Days | Subject)", "gamma", "log", "Subject",
                 Gamma("log")),
  nested_gamma = by_tmb("sleepstudy", "Reaction ~ Days + (1 | Subject/half)", "gamma", "log",
                        c("Subject", "half:Subject"), Gamma("log"))
)
versions <- lapply(c(lme4 = "lme4", glmmTMB = "glmmTMB"), function(p) format(packageVersion(p)))
jsonlite::write_json(list(versions = versions, models = models), "tests/reference/mixed_peers.json",
                     auto_unbox = TRUE, digits = I(10), pretty = TRUE)
