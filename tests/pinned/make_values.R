# Simulates the data in data/, fits it in R, and writes values.json, which the tests beside it hold glmgen to.
# Run it from the root of the repository: Rscript tests/pinned/make_values.R

packages <- c("mgcv", "lme4", "glmmTMB", "glmnet", "emmeans", "quantreg", "MASS", "car", "sandwich", "jsonlite")
for (package in packages) {
  suppressMessages(library(package, character.only = TRUE))
}
folder <- "tests/pinned"

# A fit that warns must not be pinned.
options(warn = 2)

# R fits the rounded file, so that both languages see exactly the same numbers.
stored <- function(data, name) {
  is_number <- sapply(data, is.double)
  data[is_number] <- round(data[is_number], 3)
  path <- file.path(folder, "data", paste0(name, ".csv"))
  write.csv(data, path, row.names = FALSE, quote = FALSE)
  read.csv(path, stringsAsFactors = TRUE)
}

# Predictions and residuals are pinned for these rows only, to keep the file small.
first_rows <- 1:12

standard_errors <- function(covariance) sqrt(diag(as.matrix(covariance)))


# ---- Smooths: mgcv ----

simulate_curves <- function() {
  set.seed(1)
  n <- 400
  x <- runif(n)
  z <- runif(n)
  w <- rnorm(n)
  idle <- runif(n)
  hour <- runif(n, 0, 24)
  f <- sample(c("a", "b"), n, replace = TRUE)
  wave <- sin(2 * pi * x)
  noise <- function() rnorm(n, sd = 0.5)
  data.frame(
    x, z, w, idle, hour, f,
    y = wave + 0.3 * w + noise(),
    count = rpois(n, exp(1 + 0.7 * wave + 0.2 * w + 0.4 * cos(2 * pi * hour / 24))),
    event = rbinom(n, 1, plogis(1.5 * wave + 0.5 * w)),
    surface = wave * cos(3 * z) + noise(),
    by_level = ifelse(f == "a", wave, 1 + 4 * (x - 0.5)^2) + noise(),
    by_number = wave * w + noise(),
    uneven = wave + rnorm(n, sd = exp(-0.7 + 0.6 * cos(2 * pi * z))),
    faint = rpois(n, exp(1 + 0.7 * wave + 0.12 * cos(2 * pi * z)))
  )
}
curves <- stored(simulate_curves(), "curves")

fit_gam <- function(formula, family = gaussian(), ...) {
  control <- gam.control(epsilon = 1e-7, newton = list(conv.tol = 2e-9))
  gam(formula, family = family, data = curves, method = "REML", control = control, ...)
}

gam_values <- function(fit) {
  report <- summary(fit)
  link <- predict(fit, curves[first_rows, ], se.fit = TRUE)
  response <- predict(fit, curves[first_rows, ], type = "response", se.fit = TRUE)
  is_of_mean <- names(report$p.coeff) != "(Intercept).1"
  list(
    edf = I(report$edf),
    total_edf = sum(fit$edf),
    reference_df = I(report$s.table[, "Ref.df"]),
    chi_squared = I(report$chi.sq),
    p = I(report$s.pv),
    fixed = I(report$p.coeff[is_of_mean]),
    fixed_stderr = I(report$p.table[is_of_mean, "Std. Error"]),
    link = link$fit,
    link_stderr = link$se.fit,
    mean = response$fit,
    mean_stderr = response$se.fit,
    scale = fit$sig2,
    loglik = as.numeric(logLik(fit))
  )
}

day <- list(hour = c(0, 24))
# With b = 0 the second predictor of gaulss is the log of the standard deviation.
location_scale <- list(uneven ~ s(x, bs = "cr"), ~ s(z, bs = "cr"))
gams <- list(
  gaussian = fit_gam(y ~ w + s(x, bs = "cr")),
  poisson = fit_gam(count ~ w + s(x, bs = "cr") + s(hour, bs = "cc"), poisson(), knots = day),
  binomial = fit_gam(event ~ w + s(x, bs = "cr"), binomial()),
  tensor = fit_gam(surface ~ te(x, z, k = 5)),
  by_factor = fit_gam(by_level ~ f + s(x, bs = "cr", by = f)),
  by_number = fit_gam(by_number ~ s(x, bs = "cr", by = w)),
  faint = fit_gam(faint ~ s(x, bs = "cr") + s(z, bs = "cr") + s(idle, bs = "cr"), poisson()),
  location_scale = fit_gam(location_scale, gaulss(b = 0))
)
smooths <- lapply(gams, gam_values)

# One maximum of REML follows the trend alone, and the other follows the season too.
simulate_season <- function() {
  set.seed(2)
  x <- seq(0, 1, length.out = 300)
  trend <- 10 * (x - 0.4)^2
  season <- sin(2 * pi * 12 * x)
  noise <- rnorm(300, sd = 0.4)
  # The season's maximum is the higher one where the season is strong, and the trend's where it is weak.
  data.frame(x, strong = trend + 0.6 * season + noise, weak = trend + 0.36 * season + noise)
}
seasonal <- stored(simulate_season(), "seasonal")

two_maxima_values <- function(formula) {
  fit_at <- function(log_penalty) gam(formula, data = seasonal, method = "REML", sp = exp(log_penalty))
  criterion <- function(log_penalty) -as.numeric(fit_at(log_penalty)$gcv.ubre)
  grid <- seq(-4, 20, by = 0.5)
  heights <- sapply(grid, criterion)
  peaks <- which(diff(sign(diff(heights))) < 0) + 1
  stopifnot(length(peaks) == 2)
  peaks <- peaks[order(heights[peaks], decreasing = TRUE)]
  at_peak <- function(peak) {
    top <- optimize(criterion, grid[peak] + c(-0.5, 0.5), maximum = TRUE, tol = 1e-7)
    fit <- fit_at(top$maximum)
    list(criterion = top$objective, edf = summary(fit)$edf, mean = fitted(fit)[first_rows])
  }
  list(higher = at_peak(peaks[1]), lower = at_peak(peaks[2]))
}
two_maxima <- list(
  strong = two_maxima_values(strong ~ s(x, bs = "cr", k = 40)),
  weak = two_maxima_values(weak ~ s(x, bs = "cr", k = 40))
)


# ---- Random effects: glmmTMB and lme4 ----

simulate_groups <- function() {
  set.seed(3)
  n <- 480
  g <- sample(24, n, replace = TRUE)
  h <- sample(10, n, replace = TRUE)
  part <- sample(3, n, replace = TRUE)
  f <- sample(c("a", "b", "c"), n, replace = TRUE, prob = c(0.4, 0.35, 0.25))
  x <- rnorm(n)
  intercepts <- rnorm(24, sd = 0.7)
  slopes <- 0.4 * intercepts + rnorm(24, sd = 0.4)
  of_parts <- matrix(rnorm(72, sd = 0.6), 24)
  of_levels <- matrix(rnorm(72, sd = 0.8), 24)
  of_h <- rnorm(10, sd = 0.5)
  level <- as.integer(factor(f))
  eta <- 0.5 + 0.4 * x + intercepts[g]
  data.frame(
    g = sprintf("g%02d", g), h = sprintf("h%02d", h), part = paste0("p", part), f, x,
    y = eta + slopes[g] * x + 0.15 * level + rnorm(n, sd = 0.7),
    nested = eta + of_parts[cbind(g, part)] + rnorm(n, sd = 0.7),
    by_level = eta + (level > 1) * of_levels[cbind(g, level)] + rnorm(n, sd = 0.7),
    uneven = eta + rnorm(n, sd = exp(-0.3 + 0.3 * x)),
    event = rbinom(n, 1, plogis(eta)),
    count = rpois(n, exp(eta + of_h[h])),
    spread = rnbinom(n, size = 2, mu = exp(eta + 0.5)),
    inflated = rbinom(n, 1, 0.75) * rpois(n, exp(eta + 0.7))
  )
}
groups <- stored(simulate_groups(), "groups")

fit_tmb <- function(formula, family = gaussian(), ...) {
  fit <- glmmTMB(formula, groups, family, ...)
  stopifnot(fit$sdr$pdHess)
  fit
}

tmb_values <- function(fit) {
  rows <- groups[first_rows, ]
  conditional <- predict(fit, rows, se.fit = TRUE)
  population <- predict(fit, rows, se.fit = TRUE, re.form = NA)
  limits <- confint(fit, parm = "theta_")
  deviations <- limits[grepl("Std.Dev", rownames(limits)), , drop = FALSE]
  covariances <- VarCorr(fit)$cond
  correlation <- attr(covariances[[1]], "correlation")
  # The order is glmgen's too: the mean, the zeros, then the dispersion.
  is_coefficient <- names(fit$sdr$par.fixed) != "theta"
  list(
    loglik = as.numeric(logLik(fit)),
    aic = AIC(fit),
    bic = BIC(fit),
    coef = fit$sdr$par.fixed[is_coefficient],
    stderr = standard_errors(fit$sdr$cov.fixed)[is_coefficient],
    sd = I(deviations[, "Estimate"]),
    sd_lower = I(deviations[, 1]),
    sd_upper = I(deviations[, 2]),
    correlation = I(correlation[lower.tri(correlation)]),
    modes = as.matrix(ranef(fit)$cond$g),
    link = conditional$fit,
    link_stderr = conditional$se.fit,
    population_link = population$fit,
    population_stderr = population$se.fit,
    mean = predict(fit, rows, type = "response")
  )
}

tmbs <- list(
  intercepts = fit_tmb(y ~ x + (1 | g)),
  correlated = fit_tmb(y ~ x + (x | g)),
  uncorrelated = fit_tmb(y ~ x + (x || g)),
  nested = fit_tmb(nested ~ x + (1 | g) + (1 | g:part)),
  dispersion = fit_tmb(uneven ~ x + (1 | g), dispformula = ~x),
  binomial = fit_tmb(event ~ x + (1 | g), binomial()),
  crossed = fit_tmb(count ~ x + (1 | g) + (1 | h), poisson()),
  negative_binomial = fit_tmb(spread ~ x + (1 | g), nbinom2()),
  zero_inflated = fit_tmb(inflated ~ x + (1 | g), poisson(), ziformula = ~1),
  diagonal_factor = fit_tmb(by_level ~ x + f + diag(f | g))
)
mixed <- lapply(tmbs, tmb_values)

fit_lmer <- function(formula) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  lmer(formula, groups, REML = FALSE, control = control)
}

fit_glmer <- function(formula, family) {
  # At the default tolPwrss, glmer's Laplace approximation is itself off in the third decimal.
  control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
  glmer(formula, groups, family, control = control)
}

# The errors of predictions given the variances, from Henderson's mixed model equations.
henderson_errors <- function(fit) {
  fixed <- getME(fit, "X")
  spherical <- as.matrix(getME(fit, "Z") %*% getME(fit, "Lambda"))
  design <- cbind(fixed, spherical)
  row_weights <- if (isGLMM(fit)) weights(fit, "working") else 1
  prior <- diag(rep(0:1, c(ncol(fixed), ncol(spherical))))
  covariance <- sigma(fit)^2 * solve(crossprod(design, row_weights * design) + prior)
  rows <- design[first_rows, ]
  standard_errors(rows %*% covariance %*% t(rows))
}

lme4_values <- function(fit) {
  components <- as.data.frame(VarCorr(fit))
  is_deviation <- is.na(components$var2) & components$grp != "Residual"
  list(
    loglik = as.numeric(logLik(fit)),
    aic = AIC(fit),
    bic = BIC(fit),
    coef = fixef(fit),
    sd = I(components$sdcor[is_deviation]),
    modes = as.matrix(ranef(fit)$g),
    mean = fitted(fit)[first_rows],
    link_stderr = henderson_errors(fit)
  )
}

lme4s <- list(
  intercepts = fit_lmer(y ~ x + (1 | g)),
  correlated = fit_lmer(y ~ x + (x | g)),
  uncorrelated = fit_lmer(y ~ x + (x || g)),
  binomial = fit_glmer(event ~ x + (1 | g), binomial()),
  crossed = fit_glmer(count ~ x + (1 | g) + (1 | h), poisson())
)

ratio_test <- function(smaller, larger) {
  test <- anova(smaller, larger)[2, ]
  list(statistic = test$Chisq, df = test$Df, p = test$`Pr(>Chisq)`)
}

with_factor <- fit_lmer(y ~ x + f + (1 | g))
ratio_tests <- list(
  correlation = ratio_test(lme4s$uncorrelated, lme4s$correlated),
  factor = ratio_test(lme4s$intercepts, with_factor)
)


# ---- The elastic net: glmnet ----

simulate_wide <- function() {
  set.seed(4)
  n <- 200
  shared <- rnorm(n)
  standard <- matrix(rnorm(n * 6), n) + 0.5 * shared
  # Unequal scales and centres, so that standardising matters.
  x <- standard %*% diag(c(1, 2, 0.5, 1, 3, 1)) + 1
  colnames(x) <- paste0("x", 1:6)
  eta <- drop(standard %*% c(0.8, -0.6, 0.3, 0, 0, 0.1))
  exposure <- runif(n, -0.5, 0.5)
  class_odds <- exp(cbind(0, eta, standard[, 4] - 0.5 * standard[, 1]))
  data.frame(
    x,
    log_exposure = exposure,
    weight = sample(3, n, replace = TRUE),
    fold = sample(5, n, replace = TRUE),
    y = 2 + 2 * eta + rnorm(n, sd = 2.5),
    event = rbinom(n, 1, plogis(eta)),
    count = rpois(n, exp(0.5 + 0.5 * eta + exposure)),
    kind = apply(class_odds, 1, function(odds) sample(c("a", "b", "c"), 1, prob = odds))
  )
}
wide <- stored(simulate_wide(), "wide")
features <- as.matrix(wide[paste0("x", 1:6)])
glmnet.control(epsnr = 1e-13, mxitnr = 200)

fit_net <- function(y, family, ...) glmnet(features, y, family, thresh = 1e-20, maxit = 1e7, ...)

net_coef <- function(y, family, ...) as.numeric(coef(fit_net(y, family, ...)))

# glmnet divides its penalty factors by their mean, and glmgen does not.
factors <- c(0, 1, 2, 0.5, 1, 3)
nets <- list(
  binomial_lasso = net_coef(wide$event, "binomial", lambda = 0.03),
  binomial_net = net_coef(wide$event, "binomial", lambda = 0.05, alpha = 0.4),
  poisson_lasso = net_coef(wide$count, "poisson", lambda = 0.1),
  poisson_net = net_coef(wide$count, "poisson", lambda = 0.2, alpha = 0.4),
  unstandardised = net_coef(wide$event, "binomial", lambda = 0.03, standardize = FALSE),
  factors = net_coef(wide$event, "binomial", lambda = 0.03 * mean(factors), alpha = 0.7, penalty.factor = factors),
  bounds = net_coef(wide$event, "binomial", lambda = 0.01, lower.limits = -0.1, upper.limits = 0.4),
  weights_and_offset = net_coef(wide$count, "poisson", lambda = 0.1, weights = wide$weight, offset = wide$log_exposure),
  gaussian_lasso = net_coef(wide$y, "gaussian", lambda = 0.3)
)

largest_alphas <- list(
  binomial_lasso = fit_net(wide$event, "binomial")$lambda[1],
  poisson_net = fit_net(wide$count, "poisson", alpha = 0.4)$lambda[1]
)

cross_validated <- function(y, family) {
  # Given no sequence, cv.glmnet would give each fold its own and interpolate.
  lambda <- fit_net(y, family, nlambda = 25, lambda.min.ratio = 0.01)$lambda
  cv <- cv.glmnet(
    features, y, family = family, lambda = lambda, foldid = wide$fold, type.measure = "deviance",
    thresh = 1e-20, maxit = 1e7
  )
  list(
    alphas = cv$lambda,
    coef = t(as.matrix(coef(cv$glmnet.fit))),
    deviance = cv$cvm,
    stderr = cv$cvsd,
    best = cv$lambda.min,
    sparse = cv$lambda.1se
  )
}

paths <- list(
  binomial = cross_validated(wide$event, "binomial"),
  poisson = cross_validated(wide$count, "poisson"),
  gaussian = cross_validated(wide$y, "gaussian")
)

class_probabilities <- function(l1_ratio) {
  fit <- fit_net(wide$kind, "multinomial", lambda = 0.03, alpha = l1_ratio, type.multinomial = "ungrouped")
  predict(fit, features[first_rows, ], type = "response")[, , 1]
}

multinomial <- list(lasso = class_probabilities(1), net = class_probabilities(0.5))


# ---- Classical models on unbalanced data: base R, car, sandwich and emmeans ----

simulate_trial <- function() {
  set.seed(5)
  n <- 120
  a <- sample(c("a1", "a2", "a3", "a4"), n, replace = TRUE, prob = c(0.35, 0.3, 0.2, 0.15))
  level <- as.integer(factor(a))
  # b and x both depend on a, so that the order of the terms matters.
  is_second <- runif(n) < 0.15 + 0.13 * level
  x <- rnorm(n, mean = 0.3 * level)
  eta <- 0.15 * level + 0.3 * is_second + 0.25 * x - 0.3 * is_second * (level == 2)
  data.frame(
    a, b = ifelse(is_second, "b2", "b1"), x,
    site = sprintf("s%02d", sample(15, n, replace = TRUE)),
    y = 2 * eta + rnorm(n, sd = exp(0.2 * x)),
    count = rpois(n, exp(0.4 + eta)),
    event = rbinom(n, 1, plogis(2 * eta - 1.4)),
    amount = rgamma(n, shape = 4, scale = exp(eta) / 2)
  )
}
trial <- stored(simulate_trial(), "trial")

fit_glm <- function(formula, family) {
  control <- glm.control(epsilon = 1e-15, maxit = 100)
  fit <- glm(formula, family, trial, control = control)
  # glm reports the weights from before its last step, so it is started again from its own answer.
  glm(formula, family, trial, start = coef(fit), control = control)
}

classical_fits <- list(
  gaussian = lm(y ~ x + a * b, trial),
  poisson = fit_glm(count ~ x + a * b, poisson()),
  binomial = fit_glm(event ~ x + a * b, binomial()),
  gamma = fit_glm(amount ~ x + a * b, Gamma("log"))
)

classical_values <- function(fit) {
  response <- predict(fit, trial[first_rows, ], type = "response", se.fit = TRUE)
  sandwiches <- list()
  for (type in c("HC0", "HC1", "HC2", "HC3")) {
    sandwiches[[type]] <- standard_errors(vcovHC(fit, type = type))
  }
  clustered <- list()
  for (type in c("HC0", "HC1")) {
    clustered[[type]] <- standard_errors(vcovCL(fit, cluster = trial$site, type = type))
  }
  residuals_by_kind <- list()
  for (kind in c("response", "pearson", "deviance")) {
    residuals_by_kind[[kind]] <- residuals(fit, kind)[first_rows]
  }
  list(
    coef = coef(fit),
    stderr = standard_errors(vcov(fit)),
    p = coef(summary(fit))[, 4],
    aic = AIC(fit),
    deviance = deviance(fit),
    mean = response$fit,
    mean_stderr = response$se.fit,
    sandwiches = sandwiches,
    clustered = clustered,
    leverage = hatvalues(fit)[first_rows],
    cooks_distance = cooks.distance(fit)[first_rows],
    residuals = residuals_by_kind
  )
}
classical <- lapply(classical_fits, classical_values)

term_tests <- function(table, statistic) {
  table <- table[c("x", "a", "b", "a:b"), ]
  list(df = table$Df, statistic = table[[statistic]], p = table[[ncol(table)]])
}

anovas <- with(classical_fits, list(
  gaussian_sequential_F = term_tests(anova(gaussian), "F value"),
  gaussian_drop_F = term_tests(Anova(gaussian), "F value"),
  gamma_sequential_F = term_tests(anova(gamma, test = "F"), "F"),
  gamma_drop_F = term_tests(Anova(gamma, test.statistic = "F"), "F value"),
  gamma_drop_lr = term_tests(Anova(gamma, test.statistic = "LR"), "LR Chisq"),
  poisson_sequential_lr = term_tests(anova(poisson, test = "LRT"), "Deviance"),
  poisson_drop_lr = term_tests(Anova(poisson, test.statistic = "LR"), "LR Chisq"),
  poisson_drop_wald = term_tests(Anova(poisson, test.statistic = "Wald"), "Chisq"),
  binomial_drop_lr = term_tests(Anova(binomial, test.statistic = "LR"), "LR Chisq"),
  binomial_drop_wald = term_tests(Anova(binomial, test.statistic = "Wald"), "Chisq")
))

# confint interpolates a profile, so a fine one is needed for more than four digits.
profile_limits <- function(formula, family) {
  # The profile reads the fit's call again, so the call must hold the values themselves.
  arguments <- list(formula, family, trial, control = glm.control(epsilon = 1e-13, maxit = 100))
  fit <- do.call(glm, arguments)
  confint(profile(fit, del = 0.05, maxsteps = 100))
}

profiles <- list(
  poisson = profile_limits(count ~ x + a, poisson()),
  binomial = profile_limits(event ~ x + a, binomial())
)

linear_values <- function(fit) {
  rows <- trial[first_rows, ]
  list(
    limits = confint(fit),
    confidence = predict(fit, rows, interval = "confidence")[, c("lwr", "upr")],
    prediction = predict(fit, rows, interval = "prediction")[, c("lwr", "upr")]
  )
}

quantile_residual_values <- function() {
  counts <- trial$count[first_rows]
  means <- fitted(classical_fits$poisson)[first_rows]
  amounts <- classical_fits$gamma
  shape <- 1 / summary(amounts)$dispersion
  list(
    poisson_lower = ppois(counts - 1, means),
    poisson_upper = ppois(counts, means),
    gamma = qnorm(pgamma(trial$amount, shape, scale = fitted(amounts) / shape))[first_rows]
  )
}

# Whatever emmeans calls them, the last seven columns are the same quantities in the same order.
emmeans_values <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  table$null <- NULL
  columns <- table[tail(names(table), 7)]
  names(columns) <- c("estimate", "stderr", "df", "lower", "upper", "statistic", "p")
  as.list(columns[c("estimate", "stderr", "lower", "upper", "p")])
}

marginal_values <- function(fit, name, ...) {
  link <- suppressMessages(emmeans(fit, name, ...))
  at_two <- suppressMessages(emmeans(fit, name, at = list(x = 2), ...))
  list(
    link = emmeans_values(link),
    response = emmeans_values(link, type = "response"),
    at = emmeans_values(at_two, type = "response"),
    pairwise_link = emmeans_values(pairs(link)),
    pairwise_response = emmeans_values(pairs(regrid(link))),
    reference = emmeans_values(contrast(link, "trt.vs.ctrl"), adjust = "sidak")
  )
}

marginal <- lapply(classical_fits[c("gaussian", "poisson", "binomial")], marginal_values, name = "a")
marginal$lmer <- marginal_values(with_factor, "f", lmer.df = "asymptotic")
marginal$glmmTMB <- marginal_values(fit_tmb(y ~ x + f + (1 | g)), "f", df = Inf)
# emmeans varies its first factor fastest, and glmgen its last.
two_factors <- emmeans_values(emmeans(classical_fits$poisson, c("b", "a")), type = "response")


# ---- Quantile regression: quantreg ----

simulate_skewed <- function() {
  set.seed(6)
  n <- 501
  x <- runif(n, 0, 2)
  z <- rnorm(n)
  idle <- rnorm(n)
  f <- sample(c("a", "b", "c", "d"), n, replace = TRUE)
  y <- 1 + x - 0.5 * z + 0.3 * (f == "b") + (1 + 0.5 * x) * rnorm(n)
  # Whole numbers tie, which leaves many rows exactly on the fitted quantile.
  data.frame(x, z, idle, f, y, score = round(2 * y))
}
skewed <- stored(simulate_skewed(), "skewed")
level <- 0.75

check_loss <- function(residuals) sum(residuals * (level - (residuals < 0)))

quantile_values <- function() {
  fit <- rq(y ~ x + z, level, skewed)
  list(
    coef = coef(fit),
    ker = coef(summary(fit, se = "ker"))[, "Std. Error"]
  )
}

# With a factor the coefficients need not be unique, as rq warns, but the least loss is.
least_loss <- function(formula) {
  fit <- suppressWarnings(rq(as.formula(formula), level, skewed))
  check_loss(residuals(fit))
}

quantile_lasso_values <- function(alpha) {
  n <- nrow(skewed)
  design <- model.matrix(~ x + z + idle, skewed)
  objective <- function(b) check_loss(skewed$y - design %*% b) / n + alpha * sum(abs(b[-1]))
  # rq minimises the summed loss plus lambda / 2 times the absolute slopes.
  lambda <- c(0, rep(2 * n * alpha, 3))
  fit <- rq(y ~ x + z + idle, level, skewed, method = "lasso", lambda = lambda, eps = 1e-10)
  # The simplex method confirms that conversion: two opposite rows for a slope cost n * alpha times its size.
  penalty_rows <- n * alpha * diag(4)[-1, ]
  exact <- rq.fit.br(rbind(design, penalty_rows, -penalty_rows), c(skewed$y, rep(0, 6)), level)
  stopifnot(max(abs(coef(fit) - exact$coefficients)) < 1e-7)
  list(coef = coef(fit), objective = objective(coef(fit)))
}

with_factors <- c("y ~ f", "y ~ x + f", "y ~ x * f", "score ~ f", "score ~ x + f")
quantiles <- list(
  plain = quantile_values(),
  least_loss = sapply(with_factors, least_loss, simplify = FALSE),
  lasso = quantile_lasso_values(0.03)
)


# ---- The file ----

versions <- list(R = as.character(getRversion()))
for (package in packages) {
  versions[[package]] <- as.character(packageVersion(package))
}

# Smooths whose smoothness is given, or whose dispersion is estimated, with their tests.

tested <- function(model) {
  table <- summary(model)$s.table
  list(fitted = head(unname(fitted(model)), 12), sp = unname(model$sp), table = unname(table))
}
smooth_tests <- list(
  gaussian = tested(fit_gam(uneven ~ s(x, bs = "cr") + s(hour, bs = "cr", k = 5))),
  poisson = tested(fit_gam(faint ~ s(x, bs = "cr"), poisson())),
  given = tested(fit_gam(y ~ s(x, bs = "cr", sp = 40) + s(hour, bs = "cr", k = 5, sp = 0.3))),
  given_counts = tested(fit_gam(count ~ te(x, z, k = 4, sp = c(2, 30)), poisson())),
  given_quasi = tested(fit_gam(count ~ s(x, bs = "cr", sp = 200), quasipoisson()))
)

values <- list(
  smooth_tests = smooth_tests,
  versions = versions,
  smooths = smooths,
  two_maxima = two_maxima,
  glmmTMB = mixed,
  lme4 = lapply(lme4s, lme4_values),
  ratio_tests = ratio_tests,
  nets = nets,
  largest_alphas = largest_alphas,
  paths = paths,
  multinomial = multinomial,
  classical = classical,
  anovas = anovas,
  profiles = profiles,
  linear = linear_values(classical_fits$gaussian),
  quantile_residuals = quantile_residual_values(),
  marginal = marginal,
  two_factors = two_factors,
  quantiles = quantiles
)
write_json(values, file.path(folder, "values.json"), digits = I(11), auto_unbox = TRUE, pretty = TRUE)
