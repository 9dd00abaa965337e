// Plays the same requests through an LTE network with agents, with LRU and with no cache.
// Usage: scenario NEW_TABLES ENDPOINT...   (one endpoint for each cell)
#include <cstdio>
#include <deque>
#include <fstream>
#include <iterator>
#include <ns3/integer.h>
#include <ns3/random-variable-stream.h>
#include <ns3/simulator.h>
#include <numeric>
#include <utility>

#include "disk.hpp"
#include "network.hpp"
#include "sbs_agent.hpp"

namespace example {

constexpr uint32_t kContents = 500;
constexpr double kZipfExponent = 0.9;
constexpr uint32_t kLeastBytes = 4'000, kMostBytes = 16'000;
constexpr uint64_t kCapacityBytes = 250'000;
constexpr double kRequestsPerSecond = 140;
constexpr double kPrefetchBytesPerSecond = 0.25 * kBackhaulBitsPerSecond / 8;
// In simulated seconds. Users attach before kStart, and downloads finish between kEnd and kStop.
constexpr double kInterval = 0.25, kStart = 0.25, kSwap = 4.1, kEnd = 10.25, kStop = 10.75;

void check(bool holds, const std::string& failure) {
    if (!holds) throw std::runtime_error(failure);
}

struct Demand {
    struct Request {
        double time;
        size_t user;
        Content content;
    };

    Demand() {
        const auto uniform = CreateObject<UniformRandomVariable>();
        const auto gap = CreateObject<ExponentialRandomVariable>();
        const auto rank = CreateObject<ZipfRandomVariable>();
        rank->SetAttribute("N", IntegerValue(kContents));
        rank->SetAttribute("Alpha", DoubleValue(kZipfExponent));
        for (Content content = 0; content < kContents; ++content)
            sizes.push_back(uniform->GetInteger(kLeastBytes, kMostBytes));
        for (double time = kStart; time < kEnd; time += gap->GetValue(1 / kRequestsPerSecond, 0)) {
            const Content content = rank->GetInteger() - 1;
            requests.push_back({time, uniform->GetInteger(0, kUserSites.size() - 1), content});
            bytes += sizes[content];
        }
    }

    std::vector<uint32_t> sizes;
    std::vector<Request> requests;
    uint64_t bytes = 0;
};

struct Result {
    uint64_t backhaul = 0, backhaulBeforeSwap = 0, missed = 0, prefetched = 0;
    std::vector<double> downloadMs;

    double meanMs() const { return std::reduce(downloadMs.begin(), downloadMs.end()) / downloadMs.size(); }
};

// The network with no cache. A policy fills the disks.
class Experiment {
  public:
    explicit Experiment(const Demand& demand) : demand_(demand), disks_(kCellSites.size()) {}
    virtual ~Experiment() { Simulator::Destroy(); }

    Result run() {
        for (const auto& request : demand_.requests)
            Simulator::Schedule(Seconds(request.time), &Experiment::serve, this, request);
        Simulator::Schedule(Seconds(kSwap),
                            [this] { result_.backhaulBeforeSwap = network_.backhaulBytes(); });
        Simulator::Stop(Seconds(kStop));
        Simulator::Run();

        uint64_t received = 0;
        for (const auto& radios : network_.users)
            for (const auto& radio : radios) received += radio.downlink->delivered;
        result_.backhaul = network_.backhaulBytes();
        check(received == demand_.bytes, "users did not receive exactly the bytes that they requested");
        check(result_.downloadMs.size() == demand_.requests.size(), "a download did not finish");
        check(result_.backhaul == result_.missed + result_.prefetched,
              "the backhaul did not carry exactly the misses and prefetches");
        std::sort(result_.downloadMs.begin(), result_.downloadMs.end());
        return result_;
    }

  protected:
    // Hears each request. Returns true if the nearest cell has ordered the missed bytes for its disk.
    virtual bool hear(const Demand::Request&, uint32_t /*missed*/) { return false; }

    const Demand& demand_;
    Network network_;
    std::vector<Disk> disks_;
    Result result_;

  private:
    // Contents are taken to be coded, so the bytes of all cells in range add up.
    void serve(Demand::Request request) {
        const uint32_t size = demand_.sizes[request.content];
        const auto toUser = [this, request, left = std::make_shared<uint32_t>(size)](uint32_t bytes, bool) {
            if ((*left -= bytes) == 0)
                result_.downloadMs.push_back(1000 * (Simulator::Now().GetSeconds() - request.time));
        };
        const auto& radios = network_.users[request.user];
        uint32_t missed = size;
        for (const auto& radio : radios) {
            const uint32_t bytes = std::min(missed, disks_[radio.cell].ready(request.content));
            if (bytes == 0) continue;
            disks_[radio.cell].touch(request.content);
            radio.downlink->send(bytes, toUser);
            missed -= bytes;
        }
        const bool kept = hear(request, missed);
        if (missed == 0) return;
        result_.missed += missed;
        const auto* nearest = &radios.front();
        network_.cells[nearest->cell].backhaul->send(missed, [=](uint32_t bytes, bool last) {
            nearest->downlink->send(bytes, toUser);
            if (last && kept) disks_[nearest->cell].arrive(request.content, missed);
        });
    }
};

// Any cell in range may serve a hit, and the nearest keeps a miss.
class WithLru : public Experiment {
  public:
    using Experiment::Experiment;

  private:
    bool hear(const Demand::Request& request, uint32_t missed) override {
        Disk& disk = disks_[network_.users[request.user].front().cell];
        if (missed == 0 || disk.held().count(request.content)) return false;
        while (disk.used() + missed > kCapacityBytes)
            disk.discard(disk.leastRecent(), demand_.sizes[disk.leastRecent()]);
        disk.order(request.content, missed);
        return true;
    }
};

// A disk holds only what its agent has prefetched.
class WithAgents : public Experiment {
  public:
    WithAgents(const Demand& demand, const std::vector<std::string>& endpoints, std::vector<char> newTables)
        : Experiment(demand), newTables_(std::move(newTables)) {
        for (size_t cell = 0; cell < endpoints.size(); ++cell) {
            agents_.push_back({sbs::Client(endpoints[cell], std::chrono::seconds(5)), {}, {}});
            for (double time = kStart + kInterval; time < kEnd; time += kInterval)
                Simulator::Schedule(Seconds(time), &WithAgents::tick, this, cell);
            Simulator::Schedule(Seconds(kSwap), &WithAgents::swap, this, cell);
        }
    }

  private:
    struct Agent {
        sbs::Client client;
        sbs::Tick<Content> next;
        std::string tables;
    };

    bool hear(const Demand::Request& request, uint32_t missed) override {
        const double size = demand_.sizes[request.content];
        for (const auto& radio : network_.users[request.user]) {
            auto& heard = agents_[radio.cell].next.requests;
            heard.ids.push_back(request.content);
            heard.sizes.push_back(size);
            heard.missed.push_back(missed / size);
        }
        return false;
    }

    // The call blocks, so no simulated time passes while the agent decides.
    void tick(size_t cell) {
        Agent& agent = agents_[cell];
        auto tick = std::exchange(agent.next, {});
        tick.time = Simulator::Now().GetSeconds();
        tick.dt = kInterval;
        tick.backhaul = kPrefetchBytesPerSecond;
        tick.sinr_db = network_.cells[cell].sinr.take();
        check(tick.sinr_db.has_value(), "a cell measured no SINR");
        tick.storage.capacity = kCapacityBytes;
        for (const auto& [content, bytes] : disks_[cell].held()) {
            tick.storage.ids.push_back(content);
            tick.storage.held.push_back(double(bytes) / demand_.sizes[content]);
        }
        const auto decision = agent.client.tick(tick);
        if (agent.tables.empty()) agent.tables = decision.tables;
        check(decision.tables == agent.tables, "a decision came from the wrong tables");
        carryOut(decision, cell);
    }

    // Discards round up and prefetches down, so that whole bytes fit wherever the fractions did.
    void carryOut(const sbs::Decision<Content>& decision, size_t cell) {
        Disk* disk = &disks_[cell];
        for (size_t i = 0; i < decision.discard.ids.size(); ++i) {
            const Content content = decision.discard.ids[i];
            disk->discard(content, std::ceil(decision.discard.fractions[i] * demand_.sizes.at(content)));
        }
        const uint64_t kept = disk->used();
        for (size_t i = 0; i < decision.prefetch.ids.size(); ++i) {
            const Content content = decision.prefetch.ids[i];
            const uint32_t bytes = std::floor(decision.prefetch.fractions[i] * demand_.sizes.at(content));
            if (bytes == 0) continue;
            disk->order(content, bytes);
            check(disk->held().at(content) <= demand_.sizes[content], "a decision overfilled a content");
            network_.cells[cell].backhaul->send(bytes, [=](uint32_t, bool last) {
                if (last) disk->arrive(content, bytes);
            });
        }
        check(disk->used() <= kCapacityBytes, "a decision overfilled a disk");
        check(disk->used() - kept <= kPrefetchBytesPerSecond * kInterval, "a decision broke the budget");
        result_.prefetched += disk->used() - kept;
    }

    void swap(size_t cell) {
        Agent& agent = agents_[cell];
        const auto previous = std::exchange(agent.tables, agent.client.swap(newTables_));
        check(agent.tables != previous, "the swap left the tables as they were");
    }

    std::vector<char> newTables_;
    std::deque<Agent> agents_;
};

void printRow(const char* policy, const Result& result) {
    std::printf("%-9s %12.2f %15.2f %14.2f %8.1f %7.1f\n", policy, result.backhaul / 1e6,
                (result.backhaul - result.backhaulBeforeSwap) / 1e6, result.prefetched / 1e6, result.meanMs(),
                result.downloadMs[result.downloadMs.size() * 95 / 100]);
}

void compare(const std::vector<std::string>& arguments) {
    check(arguments.size() == 1 + kCellSites.size(), "give a table file, and an endpoint for each cell");
    std::ifstream file(arguments[0], std::ios::binary);
    check(file.good(), "cannot read " + arguments[0]);
    const std::vector<char> newTables(std::istreambuf_iterator<char>(file), {});

    const Demand demand;
    const Result agent = WithAgents(demand, {arguments.begin() + 1, arguments.end()}, newTables).run();
    const Result lru = WithLru(demand).run();
    const Result none = Experiment(demand).run();

    std::printf("%zu requests for %.2f MB\n", demand.requests.size(), demand.bytes / 1e6);
    std::puts("policy     backhaul MB  after the swap  prefetched MB  mean ms  p95 ms");
    printRow("agent", agent);
    printRow("LRU", lru);
    printRow("no cache", none);
    check(agent.backhaul < none.backhaul && agent.meanMs() < none.meanMs(), "the agents saved nothing");
    std::printf("ns-3: backhaul %.2f MB with the agent, %.2f with LRU, %.2f with no cache; "
                "mean download %.1f, %.1f and %.1f ms\n",
                agent.backhaul / 1e6, lru.backhaul / 1e6, none.backhaul / 1e6, agent.meanMs(), lru.meanMs(),
                none.meanMs());
}

}  // namespace example

int main(int argc, char** argv) {
    try {
        example::compare({argv + 1, argv + argc});
    } catch (const std::exception& error) {
        std::fflush(stdout);
        std::fprintf(stderr, "ns-3: failed: %s\n", error.what());
        return 1;
    }
}
