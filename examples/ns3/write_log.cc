// Prints so many seconds of the scenario's earlier demand, as a log for `sbs-precompute fit`.
#include <cstdio>
#include <cstdlib>

#include "demand.hpp"

constexpr uint32_t kLogSeed = 0;  // The runs' seeds start at 1, so none replays the log.

int main(int argc, char** argv) {
    if (argc != 2) {
        std::fputs("usage: write_log SECONDS\n", stderr);
        return 2;
    }
    std::puts("time,content,client,size");
    for (const auto& request : example::drawRequests(kLogSeed, std::atof(argv[1])))
        std::printf("%.4f,%u,%zu,%u\n", request.time, request.content, request.user, request.size);
}
