// Cells that report to agents and carry out their decisions. Start here to connect your own scenario.
#pragma once

#include <deque>
#include <utility>

#include "experiment.hpp"
#include "sbs_agent.hpp"

namespace example {

constexpr double kPrefetchBytesPerSecond = 0.25 * kBackhaulBitsPerSecond / 8;
constexpr double kProbeError = 0.2;  // The standard deviation of a probed share, relative to the true one.

class WithAgents : public Experiment {
  public:
    struct Options {
        bool probes = false, keepsMisses = false;
        std::vector<char> newTables;  // If given, swapped in halfway through the measured time.
    };

    WithAgents(const Setting& setting, const std::vector<std::string>& endpoints, Options options)
        : Experiment(setting), options_(std::move(options)), probeNoise_(setting.seed) {
        for (const auto& endpoint : endpoints)
            agents_.push_back({sbs::Client(endpoint, std::chrono::seconds(10)), {}, {}});
    }

    bool everPrefetched = false;

  private:
    struct Agent {
        sbs::Client client;
        sbs::Tick<Content> next;
        std::string tables;
    };

    // The cells in range share a miss equally. If they keep it, they keep what they have room for.
    void complete(const Request& request, uint32_t missed, const Pipe::OnPacket& toUser) override {
        const auto& radios = network_.users[request.user];
        uint32_t lacking = request.size;  // Less than `missed` while an earlier fetch is on its way.
        for (const auto& radio : radios)
            lacking -= std::min(lacking, disks_[radio.cell].held(request.content));
        for (size_t i = 0; i < radios.size(); ++i) {
            // Adding i spreads the remainder, so that the shares add up exactly.
            const auto share = [&](uint32_t bytes) -> uint32_t { return (bytes + i) / radios.size(); };
            const uint32_t room = options_.keepsMisses ? disks_[radios[i].cell].room() : 0;
            fetch(request, radios[i], share(missed), std::min(share(lacking), room), toUser);

            auto& heard = agents_[radios[i].cell].next.requests;
            heard.ids.push_back(request.content);
            heard.sizes.push_back(request.size);
            heard.missed.push_back(double(missed) / request.size);
        }
    }

    void beginInterval(double time) override {
        const double halfway = setting_.warmUpSeconds + setting_.measuredSeconds / 2.0;
        for (size_t cell = 0; cell < agents_.size(); ++cell) {
            if (time == halfway && !options_.newTables.empty()) swap(agents_[cell]);
            tick(cell, time);
        }
    }

    // The call blocks, so no simulated time passes while the agent decides.
    void tick(size_t cell, double time) {
        Agent& agent = agents_[cell];
        auto tick = std::exchange(agent.next, {});
        tick.time = time;
        tick.dt = kInterval;
        tick.backhaul = kPrefetchBytesPerSecond;
        // The radios measure nothing new during the warm-up, so the agent goes on with the first tick's SINR.
        tick.sinr_db = network_.cells[cell].sinr.take();
        check(tick.sinr_db || (time > 0 && time <= setting_.warmUpSeconds), "a cell measured no SINR");
        tick.storage.capacity = kCapacityBytes;
        for (const auto& [content, bytes] : disks_[cell].contents()) {
            tick.storage.ids.push_back(content);
            tick.storage.held.push_back(double(bytes) / kCatalogue.sizes[content]);
        }
        if (options_.probes) probe(tick);
        const auto decision = agent.client.tick(tick);
        if (agent.tables.empty()) agent.tables = decision.tables;
        check(decision.tables == agent.tables, "a decision came from the wrong tables");
        carryOut(decision, cell);
    }

    // A probe can name a content before anyone asks for it, so the first tick gives every content's size.
    void probe(sbs::Tick<Content>& tick) {
        std::normal_distribution<double> error(1, kProbeError);
        for (Content content = 0; content < kContents; ++content) {
            tick.popularity.ids.push_back(content);
            tick.popularity.shares.push_back(std::clamp(kCatalogue.shares[content] * error(probeNoise_), 0.0, 1.0));
        }
        if (tick.time > 0) return;
        tick.storage.ids = tick.popularity.ids;
        tick.storage.held.assign(kContents, 0);
        tick.storage.sizes.assign(kCatalogue.sizes.begin(), kCatalogue.sizes.end());
    }

    // Discards round up and prefetches down, so that whole bytes fit wherever the fractions did. The next
    // tick reports what is really held, so the errors do not add up.
    void carryOut(const sbs::Decision<Content>& decision, size_t cell) {
        Disk& disk = disks_[cell];
        for (size_t i = 0; i < decision.discard.ids.size(); ++i) {
            const Content content = decision.discard.ids[i];
            disk.discard(content, std::ceil(decision.discard.fractions[i] * kCatalogue.sizes.at(content)));
        }
        std::vector<std::pair<Content, uint32_t>> orders;
        uint32_t ordered = 0;
        for (size_t i = 0; i < decision.prefetch.ids.size(); ++i) {
            const Content content = decision.prefetch.ids[i];
            const uint32_t bytes = std::floor(decision.prefetch.fractions[i] * kCatalogue.sizes.at(content));
            if (bytes == 0) continue;
            disk.order(content, bytes);
            check(disk.held(content) <= kCatalogue.sizes[content], "a decision overfilled a content");
            orders.emplace_back(content, bytes);
            ordered += bytes;
        }
        check(ordered <= kPrefetchBytesPerSecond * kInterval, "a decision broke the budget");
        if (ordered == 0) return;
        // Many orders are of a few bytes, so they travel as one transfer.
        send(*network_.cells[cell].backhaul, ordered, [orders, &disk](uint32_t, bool last) {
            if (!last) return;
            for (const auto& [content, bytes] : orders) disk.arrive(content, bytes);
        });
        result_.prefetched += ordered;
        everPrefetched = true;
    }

    void swap(Agent& agent) {
        const auto previous = std::exchange(agent.tables, agent.client.swap(options_.newTables));
        check(agent.tables != previous, "the swap left the tables as they were");
    }

    const Options options_;
    std::mt19937_64 probeNoise_;
    std::deque<Agent> agents_;
};

}  // namespace example
