// Each vector kernel against a plain version, at every width that this processor has.
#include <gtest/gtest.h>

#include <Eigen/Dense>
#include <cmath>
#include <numeric>

#include "fixtures.hpp"

using namespace fieldfit;
using Eigen::MatrixXd;
using Eigen::VectorXd;
using simd::kLanes;

namespace {

class EveryWidth : public testing::TestWithParam<int> {
  void SetUp() override { simd::activate(GetParam()); }
  void TearDown() override { simd::activate(simd::available_count() - 1); }
};
INSTANTIATE_TEST_SUITE_P(Sets, EveryWidth, testing::Range(0, simd::available_count()));

MatrixXd random_definite(Index size, unsigned seed) {
  const auto values = white_noise(size * size, seed);
  const Eigen::Map<const MatrixXd> root(values.data(), size, size);
  return root * root.transpose() + MatrixXd::Identity(size, size);
}

TEST_P(EveryWidth, MaternEqualsTheStandardLibrary) {
  std::vector<double> x, zeros(101), out(101);
  for (int i = 0; i < 101; ++i) x.push_back(1e-11 * std::pow(1.36, i));
  for (double nu : {0.05, 0.5, 0.8, 1.0, 2.5, 6.5, 11.3}) {
    Correlation::matern(nu).evaluate({1, 0, 0, 1, 1}, {zeros.data(), x.data(), zeros.data(), 101},
                                     out.data());
    for (int i = 0; i < 101; ++i) {
      const double expected =
          2 * std::pow(x[i] / 2, nu) * std::cyl_bessel_k(nu, x[i]) / std::tgamma(nu);
      EXPECT_NEAR(out[i] / expected, 1, 1e-12) << nu << " at " << x[i];
    }
  }
}

TEST_P(EveryWidth, SphericalAndAnisotropy) {
  const double x[] = {0, 0.1, 0.3, 5, -0.2}, y[] = {0, 0.2, -0.1, 0, 0.3}, z[] = {0, 0, 0.1, 0, 0};
  double out[5];
  Correlation::compact(2, {1, 0.5}).evaluate({1, 0.5, -1, 2, 3}, {x, y, z, 5}, out);
  for (int i = 0; i < 5; ++i) {
    const double h = std::min(1.0, std::hypot(x[i] + y[i] / 2, 2 * y[i] - x[i], 3 * z[i]));
    EXPECT_NEAR(out[i], 1 - 1.5 * h + 0.5 * h * h * h, 1e-15);
  }
}

TEST_P(EveryWidth, RowsInLanes) {
  const auto weights = white_noise(3 * 5 * kLanes), values = white_noise(3 * 5 * kLanes, 2);
  std::vector<double> out(3 * kLanes);
  simd::active().whiten_lanes(weights.data(), values.data(), 5, 3, out.data());
  for (int at = 0; at < 3 * 5 * kLanes; ++at)
    out[at / (5 * kLanes) * kLanes + at % kLanes] -= weights[at] * values[at];
  for (double left : out) EXPECT_NEAR(left, 0, 1e-14);
}

TEST_P(EveryWidth, BatchedRowsAndTheirDerivatives) {
  const int size = 15;
  const auto last_row = [](const MatrixXd& matrix) -> VectorXd {
    return matrix.llt().matrixU().solve(VectorXd::Unit(size, size - 1));
  };
  std::vector<double> factor, change, row(size * kLanes), whitened(row), derivative(row),
      pivots(kLanes);
  std::vector<MatrixXd> matrices, changes;
  for (int lane = 0; lane < kLanes; ++lane) {
    matrices.push_back(random_definite(size, lane));
    changes.push_back(random_definite(size, 10 + lane));
  }
  for (int i = 0; i < size; ++i)
    for (int j = 0; j <= i; ++j)
      for (int lane = 0; lane < kLanes; ++lane) {
        factor.push_back(matrices[lane](i, j));
        change.push_back(changes[lane](i, j));
      }
  simd::active().factor_lanes(factor.data(), size, row.data(), pivots.data());
  simd::active().multiply_lanes(change.data(), row.data(), size, whitened.data());
  simd::active().differentiate_lanes(factor.data(), size, whitened.data(), derivative.data());
  for (int lane = 0; lane < kLanes; ++lane) {
    const VectorXd expected = last_row(matrices[lane]);
    const VectorXd slope = (last_row(matrices[lane] + 1e-6 * changes[lane]) -
                            last_row(matrices[lane] - 1e-6 * changes[lane])) /
                           2e-6;
    for (int i = 0; i < size; ++i) {
      EXPECT_NEAR(row[i * kLanes + lane], expected[i], 1e-13);
      EXPECT_NEAR(derivative[i * kLanes + lane], slope[i], 1e-7);
    }
  }
}

TEST_P(EveryWidth, EliminationIsCholesky) {
  MatrixXd matrix = random_definite(48, 3);
  const MatrixXd expected = matrix.llt().matrixL();
  simd::active().eliminate(matrix.data(), 48, 48, 36, 1e-12);
  const MatrixXd lower = matrix.triangularView<Eigen::Lower>();
  EXPECT_LT((lower - expected).leftCols(36).norm(), 1e-12);
}

TEST_P(EveryWidth, ProductsOfRowsEqualEigens) {
  const auto numbers = white_noise(64 * 40);
  const Eigen::Map<const MatrixXd> matrix(numbers.data(), 64, 40);
  MatrixXd out(32, 7);
  simd::active().row_products(matrix.data(), 64, 37, 4, 21, 6, out.data(), 32);
  const MatrixXd rows = matrix.block(4, 0, 21, 37), others = matrix.block(25, 0, 6, 37);
  EXPECT_LT((out.topLeftCorner(21, 6) - rows * others.transpose()).norm(), 1e-12);
  EXPECT_LT((out.col(6).head(21) - rows.rowwise().squaredNorm()).norm(), 1e-12);

  MatrixXd sums = MatrixXd::Ones(7, 7);
  simd::active().add_dots(matrix.data(), &numbers[7 * 64], 64, 56, 7, sums.data());
  const MatrixXd expected = matrix.block(0, 7, 56, 7).transpose() * matrix.block(0, 0, 56, 7);
  EXPECT_LT((sums - MatrixXd::Ones(7, 7) - expected).norm(), 1e-12);
  EXPECT_NEAR(simd::active().dot(matrix.data(), &numbers[64], 61),
              matrix.col(0).head(61).dot(matrix.col(1).head(61)), 1e-12);
}

TEST_P(EveryWidth, RanksAreThoseOfAStableSort) {
  for (int count : {1, 7, 8, 9, 61}) {
    auto values = white_noise(count + simd::kLanes);
    for (double& value : values) value = std::round(3 * value);  // which makes ties
    std::vector<long long> ranks(values.size()), order(count);
    simd::active().rank(values.data(), count, ranks.data());
    std::iota(order.begin(), order.end(), 0);
    std::ranges::stable_sort(order, {}, [&](long long k) { return values[k]; });
    for (int k = 0; k < count; ++k) EXPECT_EQ(ranks[order[k]], k);
  }
}

TEST_P(EveryWidth, EachOfManyPointsGetsItsNearestEarlierOnes) {
  constexpr Index kCount = 17'000, kWanted = 5;  // enough for the early ones' own trees
  const auto coordinates = white_noise(2 * kCount);
  const auto layout = std::make_shared<Layout>(Coordinates{coordinates.data(), kCount, 2});
  const Pattern pattern(layout, Metric{1, 0, 0, 3, 1}, kWanted);
  for (Index cell = 0; cell < kCount; cell += 97) {
    std::vector<std::pair<double, Index>> earlier;
    for (Index other = 0; other < kCount; ++other) {
      const Position a = layout->points[cell], b = layout->points[other];
      if (pattern.rows[other].stage < pattern.rows[cell].stage)
        earlier.emplace_back(squared_norm({a[0] - b[0], 3 * (a[1] - b[1]), 0}), other - cell);
    }
    const Index count = std::min(kWanted, std::ssize(earlier));
    std::ranges::partial_sort(earlier, earlier.begin() + count);
    ASSERT_EQ(pattern.rows[cell].count, count);
    for (Index k = 0; k < count; ++k)
      EXPECT_EQ(pattern.offsets[cell * kWanted + k], earlier[k].second);
  }
}

TEST_P(EveryWidth, GroupedCellsArePreconditionedAsSingleOnesAre) {
  set_threads(2);
  for (Triple shape : {Triple{1, 1, 9001}, {1, 5, 7}, {1, 131, 257}, {1, 700, 23}, {17, 19, 70}}) {
    const auto layout = holed_lattice(shape, 0.002);
    const Factor factor(std::make_shared<Pattern>(layout, Metric{1, 0, 0, 1, 1}, 14),
                        std::vector{matern(0.5, 9, 0.1)});
    for (int width : {1, 2}) {
      const Index cells = layout->cells();
      Block in(cells, width), forward(cells, width), expected(cells, width), found(cells, width);
      layout->pack(white_noise(width * layout->sites()).data(), width, in);
      factor.multiply(in, forward);
      factor.multiply_transposed(forward, expected);
      factor.precondition(in, found);
      combine(found, all(1), expected, all(-1));
      EXPECT_LT(std::ranges::max(dots(found, found)), 1e-22);
    }
  }
}

TEST_P(EveryWidth, BlockProductsEqualEigens) {
  auto numbers = white_noise(48 * 200);
  const Eigen::Map<const MatrixXd> a(numbers.data(), 48, 100), b(&numbers[48 * 100], 48, 100);
  MatrixXd out = MatrixXd::Ones(48, 12);
  simd::active().add_products({out.data(), 48}, -1, {numbers.data(), 48}, {&numbers[48 * 100], 48},
                              48, 12, 100);
  EXPECT_LT((out - MatrixXd::Ones(48, 12) + a * b.topRows(12).transpose()).norm(), 1e-11);
}

TEST_P(EveryWidth, FactorProductsEqualLoopsOverItsRows) {
  set_threads(3);
  const auto layout = holed_lattice({1, 203, 90}, 0.002);
  const auto pattern = std::make_shared<Pattern>(layout, Metric{1, 0, 0, 1, 1}, 11);
  ASSERT_FALSE(pattern->far_cells.empty());
  const Factor factor(pattern, std::vector{matern(0.5, 9, 0.1)});
  const simd::Rows rows = factor.rows(0);
  for (int width : {1, 2, 4, 8}) {
    const Index cells = layout->cells();
    Block in(cells, width), forward(cells, width), backward(cells, width), normal(cells, width);
    layout->pack(white_noise(width * layout->sites()).data(), width, in);
    factor.multiply(in, forward);
    factor.multiply_transposed(forward, backward);
    factor.precondition(in, normal);
    MatrixXd plain = MatrixXd::Zero(width, cells), twice = plain;
    const auto view = [&](Block& block) { return Eigen::Map<MatrixXd>(block.at(0), width, cells); };
    for (Index cell = 0; cell < cells; ++cell) {
      const Index row = rows.row_of[cell];
      for (int pass = 0; pass < 2 && row >= 0; ++pass)
        for (int k = 0; k <= 11; ++k) {
          const Index other = cell + (k < 11 ? rows.offsets[row * 11 + k] : 0);
          for (int c = 0; c < width; ++c)
            if (pass == 0)
              plain(c, cell) += rows.weights[row * 12 + k] * in.at(other)[c];
            else
              twice(c, other) += rows.weights[row * 12 + k] * plain(c, cell);
        }
    }
    EXPECT_LT((view(forward) - plain).norm(), 1e-11);
    EXPECT_LT((view(backward) - twice).norm(), 1e-11);
    EXPECT_LT((view(normal) - twice).norm(), 1e-11);
    factor.solve(forward);
    EXPECT_LT((view(forward) - view(in)).norm(), 1e-10);
  }
}

}  // namespace
