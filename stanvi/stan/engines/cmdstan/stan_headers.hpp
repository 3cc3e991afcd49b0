// Stan's headers, arranged so that many threads may call a model and none is started by it.
//
// stanvi shares its points among its own threads. So the library needs no TBB, which may be
// unbuilt, off Windows's PATH, or built for a newer libstdc++ than Python has loaded. As in an
// executable without threads, `reduce_sum` and `map_rect` run on the thread that calls them.
#include <atomic>
#include <cstdlib>
#include <memory>
#include <mutex>

// Eigen's failed assertions throw, in the versions of Stan that allow it, and so don't end Python.
#define STAN_OVERRIDE_EIGEN_ASSERT

// The autodiff stack alone is told of threads, which gives each thread its own.
#undef STAN_THREADS
#define STAN_THREADS
#include <stan/math/rev/core/autodiffstackstorage.hpp>
#undef STAN_THREADS

// These guards leave out the two headers that call TBB's library: one makes stacks for TBB's
// threads, and the other times `profile` blocks, whose times nothing here could read.
#define STAN_MATH_REV_CORE_INIT_CHAINABLESTACK_HPP
#define STAN_MATH_REV_CORE_PROFILING_HPP

namespace stan {
namespace math {

struct profile_map {};

template <typename Scalar>
struct profile {
  profile(const char*, profile_map&) {}
};

}  // namespace math

namespace model {

// Stan's own base class has the density compiled sixteen times, where the adapter needs it twice.
template <typename Derived>
struct plain_base {
  explicit plain_base(std::size_t dimension) : num_params_r__(dimension) {}
  std::size_t num_params_r__;
};

}  // namespace model
}  // namespace stan

#include <stan/model/model_header.hpp>

#include <stan/version.hpp>
