// Plays one seed's requests through an LTE network under one caching policy, and prints a row of results.
#include <cstdio>
#include <fstream>
#include <iterator>
#include <numeric>

#include "agents.hpp"
#include "rivals.hpp"

namespace example {

constexpr auto kUsage =
    "give POLICY SEED WARM_UP SECONDS, where POLICY is `none`, `lru`, `popular`, `offload`, `paper` or `probed`. "
    "The last three also take an endpoint for each cell, and then any tables to swap in";

std::vector<char> readFile(const std::string& path) {
    std::ifstream file(path, std::ios::binary);
    if (!file) throw std::runtime_error("cannot read " + path);
    return {std::istreambuf_iterator<char>(file), {}};
}

Result simulate(const std::vector<std::string>& arguments) {
    check(arguments.size() >= 4, kUsage);
    const auto number = [&](size_t i) -> uint32_t { return std::stoul(arguments[i]); };
    const std::string& policy = arguments[0];
    const Setting setting{number(1), number(2), number(3)};
    check(setting.measuredSeconds > 0, "SECONDS must be at least 1");
    if (policy == "none") return Experiment(setting).run();
    if (policy == "lru") return WithLru(setting).run();
    if (policy == "popular") return WithMostPopular(setting).run();

    const size_t needed = 4 + kCellSites.size();
    check(arguments.size() >= needed && (policy == "offload" || policy == "paper" || policy == "probed"), kUsage);
    WithAgents::Options options;
    options.probes = policy == "probed";
    options.keepsMisses = policy == "offload";
    if (arguments.size() > needed) options.newTables = readFile(arguments[needed]);
    WithAgents experiment(setting, {arguments.begin() + 4, arguments.begin() + needed}, options);
    const Result result = experiment.run();
    // A cell that keeps its misses may rightly find nothing worth prefetching.
    check(experiment.everPrefetched || options.keepsMisses, "the agents prefetched nothing");
    return result;
}

// The columns that summary.awk reads.
void printRow(const char* policy, const char* seed, const Result& result) {
    const auto& times = result.downloadMs;
    std::printf("%-8s %4s %12.3f %14.3f %8.2f %7.2f\n", policy, seed, result.backhaul / 1e6, result.prefetched / 1e6,
                std::reduce(times.begin(), times.end()) / times.size(), times[times.size() * 95 / 100]);
}

}  // namespace example

int main(int argc, char** argv) {
    try {
        const auto result = example::simulate({argv + 1, argv + argc});
        example::printRow(argv[1], argv[2], result);
    } catch (const std::exception& error) {
        std::fprintf(stderr, "ns-3: failed: %s\n", error.what());
        return 1;
    }
}
