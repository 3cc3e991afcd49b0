// One executable for many of stanc's models.
//
// CmdStan's own base class compiles each density eight times. With a plain one in its place, the
// model's code is the same, and a build takes a small part of the time.
#include <stan/model/model_header.hpp>
#include <stan/io/json/json_data.hpp>

namespace stan::model {
template <typename M>
struct plain_base {
  explicit plain_base(size_t count) : num_params_r__(count) {}
  size_t num_params_r__;
};
}  // namespace stan::model

struct Model {
  virtual stan::math::var density(Eigen::Matrix<stan::math::var, -1, 1>& point) = 0;
  virtual Eigen::VectorXd outputs(Eigen::VectorXd point, stan::rng_t rng) = 0;
  int dimension;
};

// Stan evaluates a print's arguments only if it has a stream, as it has in CmdStan.
inline std::ostream unheard(nullptr);

template <typename M>
struct Adapted : Model {
  M model;

  Adapted(stan::io::var_context& data, unsigned seed) : model(data, seed, &unheard) {
    dimension = model.num_params_r__;
  }

  stan::math::var density(Eigen::Matrix<stan::math::var, -1, 1>& point) override {
    return model.template log_prob<true, true>(point, &unheard);
  }

  Eigen::VectorXd outputs(Eigen::VectorXd point, stan::rng_t rng) override {
    Eigen::VectorXd row;
    model.write_array(rng, point, row, true, true, &unheard);
    return row;
  }
};

// The log density, and then its gradient.
inline Eigen::VectorXd gradient(Model& model, const Eigen::VectorXd& point) {
  stan::math::nested_rev_autodiff tape;
  Eigen::Matrix<stan::math::var, -1, 1> x = point;
  stan::math::var value = model.density(x);
  value.grad();
  Eigen::VectorXd row(1 + x.size());
  row[0] = value.val();
  for (int i = 0; i < x.size(); ++i) row[1 + i] = x[i].adj();
  return row;
}

template <typename Work>
void answer(Work work) {
  try {
    for (double value : work()) std::cout << value << " ";
  } catch (const std::exception&) {
    std::cout << "rejected";
  }
  std::cout << std::endl;
}

Model* made(int which, stan::io::var_context& data, unsigned seed);

// It reads the data from a line and prints the dimension. For each point that it then reads, it
// prints a line with the gradient, one with the outputs, and one with a gradient's CPU seconds.
inline int serve(int which, unsigned seed, double seconds) {
  std::string line;
  std::getline(std::cin, line);
  std::istringstream text(line);
  std::cout.precision(17);
  Model* model = nullptr;
  answer([&] {
    stan::json::json_data data(text);
    model = made(which, data, seed);
    return std::vector<double>{1.0 * model->dimension};
  });
  while (model && std::getline(std::cin, line)) {
    Eigen::VectorXd point(model->dimension);
    std::istringstream numbers(line);
    for (double& value : point) numbers >> value;
    answer([&] { return gradient(*model, point); });
    answer([&] { return model->outputs(point, stan::services::util::create_rng(seed, 0)); });
    answer([&] {
      double began = std::clock(), count = 0;
      while (std::clock() - began < seconds * CLOCKS_PER_SEC) {
        for (int i = 1 + count; i > 0; --i, ++count) gradient(*model, point);
      }
      return std::vector<double>{(std::clock() - began) / CLOCKS_PER_SEC / count};
    });
  }
  return 0;
}
