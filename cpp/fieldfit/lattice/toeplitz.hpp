// Products with a lattice's covariance matrix, by embedding it in a circulant one.
#pragma once

#include <complex>

#include "fieldfit/geometry/layout.hpp"
#include "fieldfit/lattice/fft.hpp"

namespace fieldfit {

class Toeplitz {
 public:
  Toeplitz(std::shared_ptr<const Layout> layout, const Covariance& covariance,
           const Planner& planner);

  // out = C in, zero in the holes. `in` must be zero in the holes, and may be `out`.
  // `work` grows to what the product needs; pass the same one again to spare its page faults.
  using Workspace = Buffer<std::complex<double>>;
  // With `wanted`, out is the signal's part alone, in the cells marked there.
  void multiply(const Block& in, Block& out, Workspace& work,
                const std::uint8_t* wanted = nullptr) const;

  // Turns this into the inverse of the circulant matrix, between the same sites, and returns its
  // diagonal entry. That is not the inverse of C. The nugget must be positive.
  double invert();

  const Layout& layout() const { return *layout_; }
  // A bound on the size of C's eigenvalues.
  double norm() const;

 private:
  using Complex = std::complex<double>;
  struct Axis {
    Index size = 1, reach = 0, length = 1;  // cells, longest lag that matters, embedding
    Position step{};
    Transform transform;
  };

  void choose_axes(const Covariance&, const Planner&);
  void compute_spectrum(const Covariance&);
  void transform_middle(Complex* work, Index planes, Index in, Index out, Index width,
                        bool forward) const;
  void filter_outer(Complex* work, Index width) const;
  void filter(Complex* work, Index width) const;
  template <class Finish>
  void multiply_pair(const Complex* source, Index stride, Complex norms, Complex* work,
                     Finish finish) const;
  template <class Finish>
  void multiply_lone(const double* source, Index stride, Complex* work, Finish finish) const;
  Index cells_in(Index line) const;
  Complex* stored(Complex* work, Index line) const;
  Complex* line(Complex* work, Index outer, Index middle) const {
    return work + (outer * middle_.length + middle) * pitch_;
  }
  Index half() const { return inner_.length / 2 + 1; }

  std::shared_ptr<const Layout> layout_;
  Axis outer_, middle_, inner_;
  Index pitch_;
  double nugget_, noise_weight_, signal_norm_ = 0;
  // [middle][inner frequency up to the Nyquist][outer]; the rest follows from S(-k) = S(k).
  Buffer<double> spectrum_;
};

}  // namespace fieldfit
