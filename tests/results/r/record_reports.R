# Records the answers of emmeans, lme4, nlme and metafor for test_reports.py.
# Run it in this folder: Rscript record_reports.R
suppressMessages({library(emmeans); library(lme4); library(metafor); library(splines)})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE, lmer.df = "asymptotic")
uneven <- read.csv("uneven.csv")
rows <- NULL
add <- function(case, value, se = 0) {
  rows <<- rbind(rows, data.frame(case, value = signif(as.vector(value), 10), se = signif(as.vector(se), 10)))
}
add_grid <- function(case, grid) with(list(table = summary(grid)), add(case, table[[attr(table, "estName")]], table$SE))

# At lme4's scales and under flat priors, these are exact posterior means and sds.
mixed <- lmer(y ~ a * c + a:log(x) + bs(z, df = 4) + (1 | g), uneven)
add("scales", as.data.frame(VarCorr(mixed))$sdcor)
add_grid("slopes by", emtrends(mixed, "a", var = "x", delta.var = 1e-7))
add_grid("slopes at", emtrends(mixed, "z", var = "z", at = list(z = c(1.5, 3)), delta.var = 1e-7))
add_grid("proportional", emmeans(mixed, "a", weights = "proportional"))
add_grid("interaction", contrast(emmeans(mixed, c("a", "c")), interaction = "revpairwise"))
add("standardised", sapply(c("p", "q", "r"), function(a) mean(predict(mixed, replace(uneven, "a", a), re.form = NA))))
add("own rows", tapply(fitted(mixed), uneven$g, weighted.mean))
add("weighted rows", sapply(split(cbind(uneven, fitted = fitted(mixed)), uneven$c), with, weighted.mean(fitted, k)))
add("fitted", fitted(mixed))
add("effects", ranef(mixed)$g[, 1])
add("group means", summary(emmeans(mixed, "1"))$emmean + ranef(mixed)$g[, 1])

sleep <- lmer(Reaction ~ Days + (Days || Subject), sleepstudy)
add("sleep scales", as.data.frame(VarCorr(sleep))$sdcor)
add("sleep slopes", coef(sleep)$Subject$Days)
add("sleep effects", unlist(ranef(sleep)$Subject))

oats <- lmer(yield ~ nitro + (1 | Block / Variety), nlme::Oats)
add("oats scales", as.data.frame(VarCorr(oats))$sdcor)
plots <- expand.grid(Variety = levels(nlme::Oats$Variety), Block = c("I", "II", "III", "IV", "V", "VI"), nitro = 0.3)
add("oats plots", predict(oats, plots))

ages <- nlme::gls(distance ~ Sex * factor(age), nlme::Orthodont, nlme::corSymm(form = ~ 1 | Subject),
                  nlme::varIdent(form = ~ 1 | age))
add("visit sds", sqrt(diag(nlme::getVarCov(ages))))

bcg <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
add_meta <- function(case, model, ...) {
  new <- predict(model, ...)
  add(paste(case, "tau"), sqrt(model$tau2))
  add(paste(case, "I2"), model$I2 / 100)
  add(paste(case, "new"), new$pred, (new$pi.ub - new$pred) / qnorm(0.975))
  add(paste(case, "true"), blup(model)$pred, blup(model)$se)
  add(paste(case, "z"), sapply(seq_len(model$k), function(i) {
    others <- update(model, subset = -i, tau2 = model$tau2)
    (bcg$yi[i] - model$X[i, ] %*% others$beta) / sqrt(bcg$vi[i] + model$tau2 + model$X[i, ] %*% others$vb %*% model$X[i, ])
  }))
}
add_meta("plain", rma(yi, vi, data = bcg))
add_meta("moderated", rma(yi, vi, mods = ~ablat, data = bcg), newmods = mean(bcg$ablat))

schools <- rma.mv(yi, vi, random = ~ 1 | district / school, data = dat.konstantopoulos2011)
typical <- rma(yi, vi, data = dat.konstantopoulos2011)$vt
new <- predict(schools)
add("multilevel tau", sqrt(schools$sigma2))
add("multilevel I2", schools$sigma2 / (sum(schools$sigma2) + typical))
add("multilevel new", new$pred, (new$pi.ub - new$pred) / qnorm(0.975))
write.csv(dat.konstantopoulos2011[c("district", "school", "yi", "vi")], "districts.csv", row.names = FALSE, quote = FALSE)
write.csv(rows, "reports.csv", row.names = FALSE, quote = FALSE)
