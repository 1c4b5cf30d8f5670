// Ceres's TinySolver on the models of fits.py, with fixed sizes and analytic Jacobians.
#include <ceres/tiny_solver.h>

#include <cmath>

namespace {

// Each model gives one point's value, and its derivative by each parameter.
struct Peak {
  enum { kPoints = 64, kParameters = 4 };
  static double At(double x, const double* p, double* slope) {
    const double inverse = 1 / p[2], z = (x - p[1]) * inverse, bell = std::exp(-0.5 * z * z);
    slope[0] = bell;
    slope[1] = p[0] * bell * z * inverse;
    slope[2] = slope[1] * z;
    slope[3] = 1;
    return p[0] * bell + p[3];
  }
};

struct Decay {
  enum { kPoints = 48, kParameters = 3 };
  static double At(double x, const double* p, double* slope) {
    slope[0] = std::exp(-p[1] * x);
    slope[1] = -p[0] * x * slope[0];
    slope[2] = 1;
    return p[0] * slope[0] + p[2];
  }
};

struct Logistic {
  enum { kPoints = 32, kParameters = 4 };
  static double At(double x, const double* p, double* slope) {
    const double share = 1 / (1 + std::exp(p[2] * (p[1] - x)));
    const double bend = p[0] * share * (1 - share);
    slope[0] = share;
    slope[1] = -bend * p[2];
    slope[2] = bend * (x - p[1]);
    slope[3] = 1;
    return p[0] * share + p[3];
  }
};

template <typename Model>
struct Fit {
  using Scalar = double;
  enum { NUM_RESIDUALS = Model::kPoints, NUM_PARAMETERS = Model::kParameters };
  const double *grid, *data;

  bool operator()(const double* __restrict p, double* __restrict residuals,
                  double* __restrict jacobian) const {
    double slope[NUM_PARAMETERS];
    if (jacobian == nullptr) {
      for (int i = 0; i < NUM_RESIDUALS; ++i) residuals[i] = Model::At(grid[i], p, slope) - data[i];
      return true;
    }
    for (int i = 0; i < NUM_RESIDUALS; ++i) {
      residuals[i] = Model::At(grid[i], p, slope) - data[i];
      for (int k = 0; k < NUM_PARAMETERS; ++k) jacobian[k * NUM_RESIDUALS + i] = slope[k];
    }
    return true;
  }
};

template <typename Model>
void SolveAll(long count, const double* grid, const double* data, double* x) {
  using Point = Eigen::Matrix<double, Model::kParameters, 1>;
  ceres::TinySolver<Fit<Model>> solver;
  for (long member = 0; member < count; ++member) {
    Eigen::Map<Point> stored(x + member * Model::kParameters);
    Point point = stored;
    solver.Solve(Fit<Model>{grid, data + member * Model::kPoints}, &point);
    stored = point;
  }
}

}  // namespace

#define EXPORT(name, Model)                                                             \
  extern "C" void name(long count, const double* grid, const double* data, double* x) { \
    SolveAll<Model>(count, grid, data, x);                                              \
  }

EXPORT(peak, Peak)
EXPORT(decay, Decay)
EXPORT(logistic, Logistic)
