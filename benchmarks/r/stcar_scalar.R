library(STCAR)
set.seed(1)

images <- input("images")
outcome <- input("outcome")
n <- nrow(images)
p <- ncol(images)

# The package needs a start. Its vignette takes one from ridge regression, which is not timed.
ridge <- as.vector(coef(glmnet::cv.glmnet(images, outcome, alpha = 0), s = "lambda.min"))[-1]
start <- list(beta = ridge, f_beta = ridge, gamma = c(0, 0))

measured({
  graph <- neighbor_sparse_mat_RANN(input("coords"), bandwidth = 8, rho = 0.9, scale = 1)
  fit <- SonI_CAVI_rho(
    outcome, matrix(0, n, 2), images,
    lambda = 0.33, rho = graph$rho, B = graph$B, W = graph$W,
    in_Sigma_inv = graph$inv_Sigma, in_D = graph$D, in_delta_rho = rep(1, p),
    method = "CAVI", init_paras = start, Geweke_controls = NULL, SGD_controls = NULL,
    sigmasq_step_controls = list(a = 0.5, b = 1, gamma = -0.7),
    initial_sigma_sq = 0.1, initial_sigma_beta_sq = 0.01, initial_tau_mu_sq = 1,
    max_iter = 2000, ELBO_stop = 0, paras_diff_tol = 1e-8,
    include_Confounder = FALSE, update_gamma = FALSE
  )
})
output("estimate", fit$post_mean$beta)
