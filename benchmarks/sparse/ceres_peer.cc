// Solves one problem of problems.py with Ceres, by autodiff and at its default tolerances.
// Usage: ceres_peer bal|se2|se3 FILE SOLVER THREADS REPEATS. FILE holds doubles: see ceres.py.
// Prints the cost, the steps, the best time of ceres::Solve, and whether it converged.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <Eigen/Geometry>
#include <cstdio>
#include <fstream>
#include <string>
#include <vector>

struct Reprojection {
  const double* pixel;
  template <typename T>
  bool operator()(const T* camera, const T* point, T* residual) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(camera, point, seen);
    const T depth = seen[2] + camera[5];
    const T x = -(seen[0] + camera[3]) / depth, y = -(seen[1] + camera[4]) / depth;
    const T square = x * x + y * y;
    const T scale = camera[6] * (1.0 + square * (camera[7] + camera[8] * square));
    residual[0] = scale * x - pixel[0];
    residual[1] = scale * y - pixel[1];
    return true;
  }
};

struct PlanarEdge {
  const double* edge;  // x, y, angle, sqrt(kappa), sqrt(tau)
  template <typename T>
  bool operator()(const T* a, const T* b, T* residual) const {
    const T cosine = cos(a[2]), sine = sin(a[2]);
    residual[0] = std::sqrt(8.0) * edge[3] * sin((b[2] - a[2] - edge[2]) / 2.0);
    residual[1] = edge[4] * (b[0] - a[0] - (cosine * edge[0] - sine * edge[1]));
    residual[2] = edge[4] * (b[1] - a[1] - (sine * edge[0] + cosine * edge[1]));
    return true;
  }
};

struct SpatialEdge {
  const double* edge;  // x, y, z, qx, qy, qz, qw, sqrt(kappa), sqrt(tau)
  template <typename T>
  bool operator()(const T* a, const T* b, T* residual) const {
    using Vector = Eigen::Matrix<T, 3, 1>;
    const Eigen::Map<const Eigen::Quaternion<T>> qa(a + 3), qb(b + 3);
    const Eigen::Map<const Vector> ta(a), tb(b);
    const Eigen::Quaternion<T> turn = Eigen::Quaterniond(edge + 3).cast<T>();
    const Vector moved = qa * Eigen::Vector3d(edge).cast<T>();
    Eigen::Map<Vector> rotation(residual), translation(residual + 3);
    rotation = (qb.conjugate() * (qa * turn)).vec() * T(std::sqrt(8.0) * edge[7]);
    translation = (tb - ta - moved) * T(edge[8]);
    return true;
  }
};

ceres::Solver::Summary Solve(const std::string& kind, std::vector<double> data,
                             ceres::Solver::Options options) {
  const bool bal = kind == "bal", planar = kind == "se2";
  const int rows = data[0], firsts = data[1], seconds = data[2];
  const int width = bal ? 9 : planar ? 3 : 7, columns = bal ? 4 : width + 4;
  double* first = &data[3];
  double* second = first + width * firsts;
  const double* row = second + 3 * seconds;
  ceres::Problem problem;
  for (int k = 0; k < rows; ++k, row += columns) {
    const int i = row[0], j = row[1];
    ceres::CostFunction* cost;
    if (bal) {
      cost = new ceres::AutoDiffCostFunction<Reprojection, 2, 9, 3>(new Reprojection{row + 2});
    } else if (planar) {
      cost = new ceres::AutoDiffCostFunction<PlanarEdge, 3, 3, 3>(new PlanarEdge{row + 2});
    } else {
      cost = new ceres::AutoDiffCostFunction<SpatialEdge, 6, 7, 7>(new SpatialEdge{row + 2});
    }
    problem.AddResidualBlock(cost, nullptr, first + width * i,
                             bal ? second + 3 * j : first + width * j);
  }
  if (bal) {
    options.linear_solver_ordering = std::make_shared<ceres::ParameterBlockOrdering>();
    auto& order = *options.linear_solver_ordering;
    for (int j = 0; j < seconds; ++j) order.AddElementToGroup(second + 3 * j, 0);
    for (int i = 0; i < firsts; ++i) order.AddElementToGroup(first + 9 * i, 1);
  } else {
    problem.SetParameterBlockConstant(first);
  }
  if (kind == "se3") {
    auto* manifold =
        new ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>();
    for (int i = 0; i < firsts; ++i) problem.SetManifold(first + 7 * i, manifold);
  }
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  return summary;
}

int main(int argc, char** argv) {
  ceres::Solver::Options options;
  if (argc != 6 || !ceres::StringToLinearSolverType(argv[3], &options.linear_solver_type)) return 2;
  if (options.linear_solver_type == ceres::ITERATIVE_SCHUR) {
    options.preconditioner_type = ceres::SCHUR_JACOBI;
  }
  options.num_threads = std::stoi(argv[4]);
  options.max_num_iterations = 200;
  options.logging_type = ceres::SILENT;

  std::ifstream file(argv[2], std::ios::binary | std::ios::ate);
  std::vector<double> data(file.tellg() / sizeof(double));
  file.seekg(0).read(reinterpret_cast<char*>(data.data()), data.size() * sizeof(double));
  ceres::Solver::Summary summary;
  double best = 1e300;
  for (int repeat = 0; repeat < std::stoi(argv[5]); ++repeat) {
    summary = Solve(argv[1], data, options);
    best = std::min(best, summary.total_time_in_seconds);
  }
  std::printf("%.12g %d %.6g %d\n", summary.final_cost, summary.num_linear_solves, best,
              summary.termination_type == ceres::CONVERGENCE);
}
