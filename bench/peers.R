# The peers in R: Rscript peers.R TASK FILE.json. Each prints JSON, as those of peers.py do.
library(jsonlite)

status <- function(key) {
  line <- grep(key, readLines("/proc/self/status"), value = TRUE)
  1024 * as.numeric(gsub("\\D", "", line))
}

# Vecchia's likelihood with 20 neighbours. GpGp's nugget is a share of the variance, so it is told
# that share. It always estimates a mean.
gpgp <- function(given) {
  fit <- function(field, rows = TRUE) {
    start <- c(given$starts[field, ], given$share)
    GpGp::fit_model(given$values[field, rows], given$coords[rows, ], NULL, "exponential_isotropic",
                    start_parms = start, fixed_parms = 3, m_seq = 20, convtol = 1e-2,
                    silent = TRUE)$covparms
  }
  set.seed(0)
  fit(1, 1:500)
  gc()
  cat("5", file = "/proc/self/clear_refs")
  before <- status("VmRSS")
  runs <- sapply(seq_len(nrow(given$values)), function(field) {
    seconds <- system.time(found <- fit(field))[["elapsed"]]
    c(found[1:2], seconds)
  })
  list(seconds = median(runs[3, ]), bytes = status("VmHWM") - before,
       results = data.frame(variance = runs[1, ], range = runs[2, ]))
}

# Ordinary kriging from 60 neighbours, under the variogram that fits best.
gstat <- function(given) {
  data <- data.frame(x = given$xy[, 1], y = given$xy[, 2], v = given$values)
  targets <- data.frame(x = given$at[, 1], y = given$at[, 2])
  data <- aggregate(v ~ x + y, data, mean)  # it refuses two values at one place
  empirical <- gstat::variogram(v ~ 1, ~ x + y, data)
  fitted <- function(family, kappa) {
    start <- gstat::vgm(NA, family, NA, NA, kappa = kappa)
    tryCatch(gstat::fit.variogram(empirical, start), error = function(e) NULL)
  }
  models <- Map(fitted, c("Exp", "Sph", "Mat", "Mat"), c(0.5, 0.5, 1, 1.5))
  models <- Filter(function(one) !is.null(one) && all(one$range >= 0), models)
  # With no model, gstat weights by inverse distance.
  model <- if (length(models)) models[[which.min(sapply(models, attr, "SSErr"))]]
  found <- gstat::krige(v ~ 1, ~ x + y, data, targets, model, nmax = 60, debug.level = 0)$var1.pred
  ifelse(is.na(found), mean(data$v), found)  # where its system is singular
}

arguments <- commandArgs(TRUE)
cat("\n", toJSON(get(arguments[1])(fromJSON(arguments[2])), digits = NA, auto_unbox = TRUE), "\n")
