// Plays fixed requests through an LTE network under one caching policy, and prints a row of results.
// To connect an agent to your own scenario, start from the class WithAgents.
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
constexpr uint32_t kCapacityBytes = 250'000;
constexpr double kRequestsPerSecond = 140;
constexpr double kPrefetchBytesPerSecond = 0.25 * kBackhaulBitsPerSecond / 8;
// In simulated seconds. Users attach before kStart, and downloads finish between kEnd and kStop.
constexpr double kInterval = 0.25, kStart = 0.25, kSwap = 4.1, kEnd = 10.25, kStop = 10.75;
constexpr double kFreeFrom = 6, kFreeUntil = 8;  // The agents are told that prefetching costs nothing.

void check(bool holds, const std::string& failure) {
    if (!holds) throw std::runtime_error(failure);
}

struct Request {
    double time;
    size_t user;
    Content content;
    uint32_t size;
};

struct Demand {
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
            const size_t user = uniform->GetInteger(0, kUserSites.size() - 1);
            requests.push_back({time, user, content, sizes[content]});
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
};

// The network with no cache. A policy fills the disks.
class Experiment {
  public:
    explicit Experiment(const Demand& demand)
        : demand_(demand), disks_(kCellSites.size(), Disk(kCapacityBytes)) {}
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
    // Called for each request with the bytes that no cell in range held, which it must fetch.
    virtual void complete(const Request& request, uint32_t missed, const Pipe::OnPacket& toUser) {
        fetch(request, network_.users[request.user].front(), missed, 0, toUser);
    }

    // Brings `bytes` to the user over one cell's backhaul, and leaves `kept` of them on that cell's disk.
    void fetch(const Request& request, const Network::Radio& radio, uint32_t bytes, uint32_t kept,
               const Pipe::OnPacket& toUser) {
        check(kept <= bytes, "a cell kept bytes that did not cross its backhaul");
        if (bytes == 0) return;
        Disk& disk = disks_[radio.cell];
        if (kept > 0) disk.order(request.content, kept);
        network_.cells[radio.cell].backhaul->send(bytes, [=, &radio, &disk](uint32_t packet, bool last) {
            radio.downlink->send(packet, toUser);
            if (last) disk.arrive(request.content, kept);
        });
    }

    const Demand& demand_;
    Network network_;
    std::vector<Disk> disks_;
    Result result_;

  private:
    // Contents are taken to be coded, so the bytes of all cells in range add up.
    void serve(Request request) {
        const auto left = std::make_shared<uint32_t>(request.size);
        const auto toUser = [this, request, left](uint32_t bytes, bool) {
            if ((*left -= bytes) == 0)
                result_.downloadMs.push_back(1000 * (Simulator::Now().GetSeconds() - request.time));
        };
        uint32_t missed = request.size;
        for (const auto& radio : network_.users[request.user]) {
            const uint32_t bytes = std::min(missed, disks_[radio.cell].ready(request.content));
            if (bytes == 0) continue;
            disks_[radio.cell].touch(request.content);
            radio.downlink->send(bytes, toUser);
            missed -= bytes;
        }
        result_.missed += missed;
        complete(request, missed, toUser);
    }
};

// Any cell in range may serve a hit, and the nearest keeps a miss.
class WithLru : public Experiment {
  public:
    using Experiment::Experiment;

  private:
    void complete(const Request& request, uint32_t missed, const Pipe::OnPacket& toUser) override {
        const auto& nearest = network_.users[request.user].front();
        Disk& disk = disks_[nearest.cell];
        const uint32_t kept = disk.held(request.content) ? 0 : missed;  // It may be on its way already.
        while (disk.room() < kept) disk.discard(disk.leastRecent(), disk.held(disk.leastRecent()));
        fetch(request, nearest, missed, kept, toUser);
    }
};

// The cells in range share a miss equally, and keep what they have room for. Only the agents discard.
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

    void complete(const Request& request, uint32_t missed, const Pipe::OnPacket& toUser) override {
        const auto& radios = network_.users[request.user];
        uint32_t lacking = request.size;  // Less than `missed` while an earlier fetch is on its way.
        for (const auto& radio : radios)
            lacking -= std::min(lacking, disks_[radio.cell].held(request.content));
        for (size_t i = 0; i < radios.size(); ++i) {
            // Adding i spreads the remainder, so that the shares add up exactly.
            const auto share = [&](uint32_t bytes) -> uint32_t { return (bytes + i) / radios.size(); };
            const uint32_t kept = std::min(share(lacking), disks_[radios[i].cell].room());
            fetch(request, radios[i], share(missed), kept, toUser);

            auto& heard = agents_[radios[i].cell].next.requests;
            heard.ids.push_back(request.content);
            heard.sizes.push_back(request.size);
            heard.missed.push_back(double(missed) / request.size);
        }
    }

    // The call blocks, so no simulated time passes while the agent decides.
    void tick(size_t cell) {
        Agent& agent = agents_[cell];
        auto tick = std::exchange(agent.next, {});
        tick.time = Simulator::Now().GetSeconds();
        tick.dt = kInterval;
        tick.backhaul = kPrefetchBytesPerSecond;
        if (kFreeFrom <= tick.time && tick.time < kFreeUntil) tick.prefetch_price = 0;
        tick.sinr_db = network_.cells[cell].sinr.take();
        check(tick.sinr_db.has_value(), "a cell measured no SINR");
        tick.storage.capacity = kCapacityBytes;
        for (const auto& [content, bytes] : disks_[cell].contents()) {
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
        Disk& disk = disks_[cell];
        for (size_t i = 0; i < decision.discard.ids.size(); ++i) {
            const Content content = decision.discard.ids[i];
            disk.discard(content, std::ceil(decision.discard.fractions[i] * demand_.sizes.at(content)));
        }
        uint64_t ordered = 0;
        for (size_t i = 0; i < decision.prefetch.ids.size(); ++i) {
            const Content content = decision.prefetch.ids[i];
            const uint32_t bytes = std::floor(decision.prefetch.fractions[i] * demand_.sizes.at(content));
            if (bytes == 0) continue;
            disk.order(content, bytes);
            check(disk.held(content) <= demand_.sizes[content], "a decision overfilled a content");
            network_.cells[cell].backhaul->send(bytes, [=, &disk](uint32_t, bool last) {
                if (last) disk.arrive(content, bytes);
            });
            ordered += bytes;
        }
        check(ordered <= kPrefetchBytesPerSecond * kInterval, "a decision broke the budget");
        result_.prefetched += ordered;
    }

    void swap(size_t cell) {
        Agent& agent = agents_[cell];
        const auto previous = std::exchange(agent.tables, agent.client.swap(newTables_));
        check(agent.tables != previous, "the swap left the tables as they were");
    }

    std::vector<char> newTables_;
    std::deque<Agent> agents_;
};

Result simulate(const std::vector<std::string>& arguments) {
    const Demand demand;
    if (arguments.size() == 1 && arguments[0] == "none") return Experiment(demand).run();
    if (arguments.size() == 1 && arguments[0] == "lru") return WithLru(demand).run();
    check(arguments.size() == 2 + kCellSites.size() && arguments[0] == "agent",
          "give `none`, `lru`, or `agent` with the tables to swap in and an endpoint for each cell");

    std::ifstream file(arguments[1], std::ios::binary);
    check(file.good(), "cannot read " + arguments[1]);
    const std::vector<char> newTables(std::istreambuf_iterator<char>(file), {});
    const Result result = WithAgents(demand, {arguments.begin() + 2, arguments.end()}, newTables).run();
    check(result.prefetched > 0, "the agents prefetched nothing");
    return result;
}

void printRow(const char* policy, const Result& result) {
    const auto& times = result.downloadMs;
    std::printf("%-6s %12.2f %15.2f %14.2f %8.1f %7.1f\n", policy, result.backhaul / 1e6,
                (result.backhaul - result.backhaulBeforeSwap) / 1e6, result.prefetched / 1e6,
                std::reduce(times.begin(), times.end()) / times.size(), times[times.size() * 95 / 100]);
}

}  // namespace example

int main(int argc, char** argv) {
    try {
        example::printRow(argv[1], example::simulate({argv + 1, argv + argc}));
    } catch (const std::exception& error) {
        std::fprintf(stderr, "ns-3: failed: %s\n", error.what());
        return 1;
    }
}
