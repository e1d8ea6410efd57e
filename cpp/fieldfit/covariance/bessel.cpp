#include "fieldfit/covariance/bessel.hpp"

#include <cmath>
#include <numbers>

namespace fieldfit {

using Real = ScaledMatern::Real;
constexpr Real kPi = std::numbers::pi_v<Real>;

ScaledMatern::ScaledMatern(double nu) : steps_(int(nu + 0.5)), mu_(Real(nu) - steps_) {
  gamma_plus_ = std::tgamma(1 + mu_);
  gamma_minus_ = std::tgamma(1 - mu_);
  even_part_ = (1 / gamma_minus_ + 1 / gamma_plus_) / 2;
  // The difference cancels near mu = 0, where the Taylor series of 1/Gamma takes over.
  const Real mu2 = mu_ * mu_;
  odd_part_ = std::abs(mu_) > 5e-3
                  ? (1 / gamma_minus_ - 1 / gamma_plus_) / (2 * mu_)
                  : -std::numbers::egamma_v<Real> +
                        mu2 * (0.0420026350340952355L +
                               mu2 * (0.0421977345555443367L - mu2 * 0.0072189432466630995L));
  reflection_ = mu_ == 0 ? 1 : kPi * mu_ / std::sin(kPi * mu_);
  normaliser_ = 2 / std::tgamma(Real(nu));
}

ScaledMatern::Pair ScaledMatern::series(Real x) const {
  const Real log_term = std::log(2 / x), sigma = mu_ * log_term, power = std::exp(sigma);
  const Real sinh_ratio = sigma == 0 ? 1 : std::sinh(sigma) / sigma;
  Real f = reflection_ * ((power + 1 / power) / 2 * odd_part_ + sinh_ratio * log_term * even_part_);
  Real p = power * gamma_plus_ / 2, q = gamma_minus_ / power / 2, weight = 1;
  Real first = f, second = p;
  for (int k = 1; weight > 1e-22L; ++k) {
    f = (k * f + p + q) / (k * k - mu_ * mu_);
    p /= k - mu_;
    q /= k + mu_;
    weight *= x * x / (4 * k);
    first += weight * f;
    second += weight * (p - k * f);
  }
  const Real scale = std::exp(x);
  return {scale * first, scale * second * 2 / x};
}

// Miller's algorithm on the confluent functions U(mu + 1/2 + k, 2 mu + 1, 2x), run on the ratio of
// successive terms, with their normalising sum nested in the same loop.
ScaledMatern::Pair ScaledMatern::recurrence(Real x) const {
  Real ratio = 0, sum = 0;
  for (int k = int(12 + 260 / x); k >= 1; --k) {
    const Real coupling = (k - 0.5L) * (k - 0.5L) - mu_ * mu_;
    ratio = coupling / (k * (2 * (k + x) - (k + 1) * ratio));
    sum = ratio * (1 + sum);
  }
  const Real value = std::sqrt(kPi / (2 * x)) / (1 + sum);
  return {value, value * (mu_ + x + 0.5L - ratio) / x};
}

Real ScaledMatern::operator()(Real x) const {
  const auto [at_mu, at_next] = x <= 2 ? series(x) : recurrence(x);
  // Carrying (x/2)^order along keeps every term in range.
  const Real half = x / 2, power = std::exp(mu_ * std::log(half));
  Real current = power * at_mu, next = power * half * at_next;
  for (int k = 1; k <= steps_; ++k) {
    const Real following = half * half * current + (mu_ + k) * next;
    current = next;
    next = following;
  }
  return normaliser_ * current;
}

}  // namespace fieldfit
