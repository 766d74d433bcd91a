// Forecast with libtorch alone.
//
//     forecast EXPORT_FOLDER/model.pt HISTORY < rows.txt
//
// HISTORY is the entry "history" of the export's metadata. Each line holds a time in Unix seconds and a
// measurement, or nan. There is one line for each step of the model.

#include <torch/csrc/jit/runtime/graph_executor.h>
#include <torch/script.h>

#include <iostream>
#include <string>

int main(int count, char** arguments) {
  if (count != 3) {
    std::cerr << "Name model.pt and the length of its history.\n";
    return 2;
  }
  torch::NoGradGuard without_gradients;
  torch::jit::GraphOptimizerEnabledGuard optimiser(false);  // it costs seconds, and gains little
  auto model = torch::jit::load(arguments[1]);
  auto state = model.run_method("initial_state", 1);
  auto history = torch::full({1, std::stol(arguments[2])}, NAN);  // one site; oldest first

  int64_t seconds;
  std::string value;
  while (std::cin >> seconds >> value) {
    history = history.roll(-1, 1);
    history[0][-1] = std::stof(value);
    c10::Dict<std::string, torch::Tensor> inputs;
    inputs.insert("time", torch::full({1}, seconds * 1'000'000'000, torch::kInt64));
    inputs.insert("history", history);

    auto result = model.run_method("step", inputs, state).toTuple();
    auto forecast = result->elements()[0].toTuple();  // mean, quantiles, sky
    state = result->elements()[1];
    auto mean = forecast->elements()[0].toTensor()[0];
    std::cout << seconds;
    for (int64_t horizon = 0; horizon < mean.size(0); ++horizon) std::cout << ' ' << mean[horizon].item<float>();
    std::cout << '\n';
  }
}
