// Registers the operators on one mode of a tensor, and the solvers' compiled moves.
#include "solvers/ops/ascents.h"
#include "solvers/ops/guesses.h"

namespace torch_polar::cpu::solvers {

STABLE_TORCH_LIBRARY_FRAGMENT(torch_polar, m) {
  m.def("_mode_dot(Tensor x, Tensor matrix, int mode, bool adjoint) -> Tensor");
  m.def("_project(Tensor x, Tensor factor, int axis, bool split) -> Tensor");
  m.def("_gram(Tensor x, int axis) -> Tensor");
  m.def("_energies(Tensor x) -> Tensor");
  m.def("_fibre_energies(Tensor x, int axis) -> Tensor");
  m.def(
      "_ascend_subspace(Tensor x, int axis, Tensor point, float[] energies, float[] rule) -> "
      "(Tensor, Tensor)");
  m.def("_diagonals(Tensor fibres, Tensor point, bool ascend) -> (Tensor, Tensor)");
  m.def("_truncate(Tensor x, int axis, int rank, Tensor? basis) -> (Tensor, Tensor)");
  m.def(
      "_ascent_sweep(Tensor x, Tensor[] factors, int[] axes, int moving, float[] energies, "
      "float[] rule) -> Tensor[]");
  m.def("_newton(Tensor[] matrices, Tensor[] vectors, float[] radii, int order) -> Tensor[]");
  m.def("_extrapolate(Tensor[] points, Tensor? history, int[] usable, int depth) -> Tensor[]");
}

STABLE_TORCH_LIBRARY_IMPL(torch_polar, CPU, m) {
  m.impl("_mode_dot", TORCH_BOX(&mode_dot));
  m.impl("_energies", TORCH_BOX(&energies));
  m.impl("_fibre_energies", TORCH_BOX(&fibre_energies));
  m.impl("_project", TORCH_BOX(&project));
  m.impl("_gram", TORCH_BOX(&gram));
  m.impl("_ascend_subspace", TORCH_BOX(&ascend_subspace));
  m.impl("_diagonals", TORCH_BOX(&diagonals));
  m.impl("_truncate", TORCH_BOX(&truncate));
  m.impl("_ascent_sweep", TORCH_BOX(&ascent_sweep));
  m.impl("_newton", TORCH_BOX(&newton));
  m.impl("_extrapolate", TORCH_BOX(&extrapolate));
}

}  // namespace torch_polar::cpu::solvers
