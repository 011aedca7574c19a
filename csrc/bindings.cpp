// Python bindings of api.h. Tensors cross as addresses, so nothing here depends on libtorch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "api.h"
#include "host.h"

namespace py = pybind11;
using csqn::Problem;

namespace {

template <typename T>
void def_address(py::class_<Problem>& type, const char* name, T* Problem::* field) {
  type.def_property(
      name, [field](const Problem& p) { return reinterpret_cast<uintptr_t>(p.*field); },
      [field](Problem& p, uintptr_t address) { p.*field = reinterpret_cast<T*>(address); });
}

template <auto function>
void with_projection(const Problem& problem, uintptr_t u, float strength) {
  function(problem, reinterpret_cast<const double*>(u), strength);
}

void fill_live(uintptr_t entries, int64_t count, const std::vector<int64_t>& owners,
               const std::vector<uintptr_t>& grads,
               const std::vector<std::array<double, 6>>& groups, uintptr_t live) {
  std::vector<csqn::Options> options;
  for (const auto& g : groups) options.push_back({csqn::Kind(g[0]), g[1], g[2], g[3], g[4], g[5]});
  csqn::fill_live(reinterpret_cast<const csqn::Entry*>(entries), count, owners, grads, options,
                  reinterpret_cast<csqn::Live*>(live));
}

}  // namespace

PYBIND11_MODULE(CSQN_MODULE, m) {
  m.attr("TILE") = csqn::kTile;
  m.attr("ENTRY_BYTES") = sizeof(csqn::Entry);
  m.attr("ROW_BYTES") = sizeof(csqn::Row);
  m.attr("LIVE_BYTES") = sizeof(csqn::Live);
  m.def("variants", &csqn::variants);
  m.def("count_step", &csqn::count_step);
  m.def("fill_live", &fill_live);

  py::class_<Problem> type(m, "Problem", py::module_local());
  def_address(type, "entries", &Problem::entries);
  def_address(type, "live", &Problem::live);
  def_address(type, "rows", &Problem::rows);
  def_address(type, "anchor", &Problem::anchor);
  def_address(type, "diagonal", &Problem::diagonal);
  def_address(type, "projection", &Problem::projection);
  def_address(type, "workspace", &Problem::workspace);
  def_address(type, "stream", &Problem::stream);

  const py::call_guard<py::gil_scoped_release> no_gil;
  type.def(py::init([](int64_t size, int64_t entry_count, int64_t rank, int64_t storage) {
        Problem problem{};
        problem.size = size;
        problem.entry_count = entry_count;
        problem.rank = rank;
        problem.storage = static_cast<csqn::Dtype>(storage);
        return problem;
      }))
      .def_readwrite("variant", &Problem::variant)
      .def_readwrite("threads", &Problem::threads)
      .def_readwrite("device", &Problem::device)
      .def("workspace_bytes", &csqn::workspace_bytes)
      .def("refresh", &csqn::refresh, no_gil)
      .def("add_gradient", &with_projection<csqn::add_gradient>, no_gil)
      .def("step", &with_projection<csqn::step>, no_gil)
      .def(
          "panel_stage",
          [](const Problem& problem, int stage, float strength) {
            csqn::panel_stage(problem, csqn::Stage(stage), strength);
          },
          no_gil)
      .def(
          "diagonal_energy",
          [](const Problem& problem, uintptr_t out) {
            csqn::diagonal_energy(problem, reinterpret_cast<double*>(out));
          },
          no_gil);
}
