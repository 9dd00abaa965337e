// What users ask for: one catalogue, and a random stream of requests for each seed. It does not need ns-3.
#pragma once

#include <cmath>
#include <cstdint>
#include <random>
#include <vector>

namespace example {

constexpr uint32_t kContents = 500, kUsers = 7;
constexpr double kZipfExponent = 0.9;
constexpr uint32_t kLeastBytes = 4'000, kMostBytes = 16'000;
constexpr double kRequestsPerSecond = 140;

struct Request {
    double time;
    size_t user;
    uint32_t content, size;
};

// Contents are numbered from the most popular down.
struct Catalogue {
    Catalogue() {
        std::mt19937 random;
        double total = 0;
        for (uint32_t rank = 1; rank <= kContents; ++rank) {
            sizes.push_back(std::uniform_int_distribution(kLeastBytes, kMostBytes)(random));
            total += shares.emplace_back(std::pow(rank, -kZipfExponent));
        }
        for (double& share : shares) share /= total;
    }

    std::vector<uint32_t> sizes;
    std::vector<double> shares;
};

inline const Catalogue kCatalogue;

inline std::vector<Request> drawRequests(uint32_t seed, double seconds) {
    std::mt19937 random(seed);
    std::exponential_distribution<double> gap(kRequestsPerSecond);
    std::uniform_int_distribution<size_t> user(0, kUsers - 1);
    std::discrete_distribution<uint32_t> choice(kCatalogue.shares.begin(), kCatalogue.shares.end());
    std::vector<Request> requests;
    for (double time = gap(random); time < seconds; time += gap(random)) {
        const uint32_t content = choice(random);
        requests.push_back({time, user(random), content, kCatalogue.sizes[content]});
    }
    return requests;
}

}  // namespace example
