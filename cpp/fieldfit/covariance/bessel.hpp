#pragma once

namespace fieldfit {

// exp(x) times the Matérn correlation 2^(1-nu)/Gamma(nu) x^nu K_nu(x), for x > 0.
// K_nu follows Temme (1975): a series for small x, a backward recurrence beyond.
class ScaledMatern {
 public:
  using Real = long double;
  explicit ScaledMatern(double nu);
  Real operator()(Real x) const;

 private:
  struct Pair {
    Real at_mu, at_next;  // exp(x) K(x) at orders mu and mu + 1
  };
  Pair series(Real x) const;
  Pair recurrence(Real x) const;

  int steps_;  // nu = mu + steps, |mu| <= 1/2
  Real mu_, gamma_plus_, gamma_minus_, odd_part_, even_part_, reflection_, normaliser_;
};

}  // namespace fieldfit
