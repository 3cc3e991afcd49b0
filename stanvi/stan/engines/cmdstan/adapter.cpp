// BridgeStan 2.9's C interface to one model that stanc has written as `model.hpp`.
//
// It compiles only the densities that stanvi uses, which leave out the constants that `~` drops.
// Hessians, the other densities and random starting points are refused by name.
// It is C++14, which is what CmdStan 2.33 compiles.
#include "stan_headers.hpp"

#define USING_R  // which leaves out the functions that only CmdStan's executable calls
#define model_base_crtp plain_base
#include "model.hpp"

#include <cstdio>
#include <cstring>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

std::unique_ptr<stan::io::var_context> read_json(std::istream& text);

namespace {

using Random = decltype(stan::services::util::create_rng(0, 0));
using Printer = void (*)(const char*, std::size_t);

std::atomic<Printer> printer{nullptr};
std::mutex printing;  // the interface promises that the printer is called by one thread at a time

// This buffer passes on whole lines, so that those of several threads are not mixed.
class Lines : public std::stringbuf {
 public:
  int sync() override {
    if (pptr() == pbase()) return 0;
    const std::string text = str();
    str("");
    std::lock_guard<std::mutex> turn(printing);
    if (Printer print = printer.load()) {
      print(text.data(), text.size());
    } else {
      std::fwrite(text.data(), 1, text.size(), stdout);
      std::fflush(stdout);
    }
    return 0;
  }
};

// Each calling thread has one of these.
struct Workspace {
  stan::math::ChainableStack autodiff;
  Lines lines;
  std::ostream prints{&lines};
};

int failure(const char* text, char** message) {
  if (message) {
    const std::size_t size = std::strlen(text) + 1;
    if ((*message = static_cast<char*>(std::malloc(size)))) std::memcpy(*message, text, size);
  }
  return -1;
}

// The function runs the work with a stream for its prints, and returns 0, or -1 if it throws.
// Even the outputs need an autodiff stack, since solvers take derivatives.
template <typename Work>
int attempt(char** message, Work work) {
  thread_local Workspace workspace;
  int status = 0;
  try {
    work(&workspace.prints);
  } catch (const std::exception& error) {
    status = failure(error.what(), message);
  } catch (...) {
    status = failure("Stan threw an exception of an unknown type", message);
  }
  while (!stan::math::empty_nested()) stan::math::recover_memory_nested();
  stan::math::recover_memory();
  workspace.lines.sync();
  return status;
}

// The function returns the values in JSON text, or in the file that the text names.
std::unique_ptr<stan::io::var_context> values_in(const char* json) {
  const std::size_t size = json ? std::strlen(json) : 0;
  if (size > 5 && std::strcmp(json + size - 5, ".json") == 0) {
    std::ifstream file(json);
    if (!file) throw std::runtime_error(std::string("cannot read ") + json);
    return read_json(file);
  }
  std::istringstream text(size ? json : "{}");
  return read_json(text);
}

struct Names {
  std::string joined;
  int count = 0;

  Names() = default;
  explicit Names(const std::vector<std::string>& names) : count(names.size()) {
    for (const std::string& name : names) joined += (joined.empty() ? "" : ",") + name;
  }
};

struct Model {
  stan_model program;
  std::string name, info;
  int dimension;
  Names coordinates;
  Names columns[2][2];  // without and with transformed parameters, and generated quantities

  Model(stan::io::var_context& data, unsigned seed, std::ostream* prints)
      : program(data, seed, prints), name(program.model_name()), dimension(program.num_params_r__) {
    info = "Stan version: " + stan::MAJOR_VERSION + "." + stan::MINOR_VERSION + "."
           + stan::PATCH_VERSION + "\nSTAN_THREADS=true\n";
    std::vector<std::string> names;
    program.unconstrained_param_names(names, false, false);
    coordinates = Names(names);
    for (bool transformed : {false, true}) {
      for (bool generated : {false, true}) {
        names.clear();
        program.constrained_param_names(names, transformed, generated);
        columns[transformed][generated] = Names(names);
      }
    }
  }
};

Eigen::VectorXd vector_at(const double* values, int size) {
  return Eigen::Map<const Eigen::VectorXd>(values, size);
}

void store(const Eigen::VectorXd& values, double* out) {
  std::copy_n(values.data(), values.size(), out);
}

int not_compiled(const std::string& what, char** message) {
  return failure(("stanvi compiled this library without " + what).c_str(), message);
}

}  // namespace

extern "C" {

EXPORTED extern const int bs_major_version = INTERFACE_MAJOR;
EXPORTED extern const int bs_minor_version = INTERFACE_MINOR;
EXPORTED extern const int bs_patch_version = INTERFACE_PATCH;

EXPORTED Model* bs_model_construct(const char* data, unsigned seed, char** message) {
  Model* model = nullptr;
  attempt(message, [&](std::ostream* prints) { model = new Model(*values_in(data), seed, prints); });
  return model;
}

EXPORTED Random* bs_rng_construct(unsigned seed, char** message) {
  Random* random = nullptr;
  attempt(message, [&](std::ostream*) {
    random = new Random(stan::services::util::create_rng(seed, 0));
  });
  return random;
}

EXPORTED void bs_model_destruct(Model* model) { delete model; }
EXPORTED void bs_rng_destruct(Random* random) { delete random; }
EXPORTED void bs_free_error_msg(char* message) { std::free(message); }

EXPORTED int bs_set_print_callback(Printer print, char**) {
  printer = print;
  return 0;
}

EXPORTED const char* bs_name(const Model* model) { return model->name.c_str(); }
EXPORTED const char* bs_model_info(const Model* model) { return model->info.c_str(); }
EXPORTED int bs_param_unc_num(const Model* model) { return model->dimension; }

EXPORTED const char* bs_param_unc_names(const Model* model) {
  return model->coordinates.joined.c_str();
}

EXPORTED int bs_param_num(const Model* model, bool transformed, bool generated) {
  return model->columns[transformed][generated].count;
}

EXPORTED const char* bs_param_names(const Model* model, bool transformed, bool generated) {
  return model->columns[transformed][generated].joined.c_str();
}

// Without a place for the gradient, this finds only the value.
EXPORTED int bs_log_density_gradient(const Model* model, bool propto, bool jacobian,
                                     const double* point, double* value, double* gradient,
                                     char** message) {
  if (!propto) return not_compiled("the densities of propto=false", message);
  return attempt(message, [&](std::ostream* prints) {
    Eigen::Matrix<stan::math::var, -1, 1> variables = vector_at(point, model->dimension);
    stan::math::var density = jacobian ? model->program.log_prob<true, true>(variables, prints)
                                       : model->program.log_prob<true, false>(variables, prints);
    *value = density.val();
    if (!gradient) return;
    density.grad();
    for (int i = 0; i < model->dimension; ++i) gradient[i] = variables[i].adj();
  });
}

// This needs autodiff's variables too: of plain numbers, every term of a `~` would be a constant.
EXPORTED int bs_log_density(const Model* model, bool propto, bool jacobian, const double* point,
                            double* value, char** message) {
  return bs_log_density_gradient(model, propto, jacobian, point, value, nullptr, message);
}

EXPORTED int bs_param_constrain(const Model* model, bool transformed, bool generated,
                                const double* point, double* row, Random* random, char** message) {
  if (generated && !random) return failure("generated quantities need a generator", message);
  return attempt(message, [&](std::ostream* prints) {
    static Random never_drawn_from = stan::services::util::create_rng(0, 0);
    Eigen::VectorXd unconstrained = vector_at(point, model->dimension), values;
    model->program.write_array(random ? *random : never_drawn_from, unconstrained, values,
                               transformed, generated, prints);
    store(values, row);
  });
}

EXPORTED int bs_param_unconstrain(const Model* model, const double* parameters, double* point,
                                  char** message) {
  return attempt(message, [&](std::ostream* prints) {
    Eigen::VectorXd values;
    model->program.unconstrain_array(vector_at(parameters, model->columns[0][0].count), values,
                                     prints);
    store(values, point);
  });
}

EXPORTED int bs_param_unconstrain_json(const Model* model, const char* json, double* point,
                                       char** message) {
  return attempt(message, [&](std::ostream* prints) {
    Eigen::VectorXd values(model->dimension);
    model->program.transform_inits(*values_in(json), values, prints);
    store(values, point);
  });
}

EXPORTED int bs_param_initialize(const Model*, const char*, Random*, double, int, bool, double*,
                                 char** message) {
  return not_compiled("random starting points", message);
}

EXPORTED int bs_log_density_hessian(const Model*, bool, bool, const double*, double*, double*,
                                    double*, char** message) {
  return not_compiled("Hessians", message);
}

EXPORTED int bs_log_density_hessian_vector_product(const Model*, bool, bool, const double*,
                                                   const double*, double*, double*,
                                                   char** message) {
  return not_compiled("Hessians", message);
}

}  // extern "C"
