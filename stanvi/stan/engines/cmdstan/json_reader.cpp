// Stan's reader of JSON. It is slow to compile and the same for all models, so it is kept apart.
#include <memory>
#include <numeric>

#include <stan/io/json/json_data.hpp>

std::unique_ptr<stan::io::var_context> read_json(std::istream& text) {
  return std::make_unique<stan::json::json_data>(text);
}
