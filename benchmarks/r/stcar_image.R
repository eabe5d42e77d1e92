library(STCAR)
set.seed(1)

images <- t(input("images"))
exposure <- input("exposure")
controls <- t(input("controls"))
p <- nrow(images)
n <- ncol(images)

# The controls and the subject effects live on a basis, here one region of low cosines.
cosines <- input("basis")
size <- ncol(cosines)
basis <- list(
  Phi_Q = list(cosines), D_vec = rep(1, size),
  region_idx_cpp = list(seq_len(p) - 1), L_idx_cpp = list(seq_len(size) - 1)
)
slopes <- as.vector(lm.fit(cbind(exposure, t(controls)), t(images))$coefficients[1, ])
start <- list(
  alpha = slopes, f_alpha = slopes,
  zeta_m = matrix(0, p, nrow(controls)), eta = matrix(0, p, n),
  theta_zeta = matrix(0, size, nrow(controls)), theta_eta = matrix(0, size, n)
)

measured({
  graph <- neighbor_sparse_mat_RANN(input("coords"), bandwidth = 8, rho = 0.9, scale = 1)
  fit <- IonS_CAVI_rho(
    images, exposure, controls,
    lambda = 0.33, basis = basis, rho = graph$rho, B = graph$B, W = graph$W,
    in_Sigma_inv = graph$inv_Sigma, in_D = graph$D, in_delta_rho = rep(1, p),
    method = "SGD", init_paras = start, SGD_controls = list(step = 1e-4, subsample_size = 100),
    sigmasq_step_controls = list(a = 1, b = 1, gamma = -0.4),
    initial_tau_mu_sq = 1, max_iter = 1000
  )
})
output("estimate", fit$post_mean$alpha)
