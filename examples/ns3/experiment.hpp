// One run: a warm-up without packets, then the same demand through the network, with its checks.
#pragma once

#include <ns3/simulator.h>
#include <stdexcept>
#include <string>

#include "demand.hpp"
#include "disk.hpp"
#include "network.hpp"

namespace example {

constexpr uint32_t kCapacityBytes = 250'000;
// In seconds. Users attach before the first request, and queues drain after the last.
constexpr double kInterval = 0.25, kAttach = 0.25, kLongestDrain = 10;

inline void check(bool holds, const char* failure) {
    if (!holds) throw std::runtime_error(failure);
}

struct Setting {
    uint32_t seed, warmUpSeconds, measuredSeconds;
};

// All of it is counted after the warm-up.
struct Result {
    uint64_t requested = 0, backhaul = 0, missed = 0, prefetched = 0;
    std::vector<double> downloadMs;
};

// The network with no cache. A policy fills the disks.
class Experiment {
  public:
    explicit Experiment(const Setting& setting)
        : setting_(setting), disks_(kCellSites.size(), Disk(kCapacityBytes)) {
        check(network_.users.size() == kUsers, "the network and the demand differ in their users");
    }
    virtual ~Experiment() { Simulator::Destroy(); }

    // Requests and ticks have a clock of their own. The simulator's stands still during the warm-up.
    Result run() {
        const double end = setting_.warmUpSeconds + setting_.measuredSeconds;
        std::multimap<double, std::function<void()>> events;
        for (double time = 0; time < end; time += kInterval) events.emplace(time, [=] { beginInterval(time); });
        size_t downloads = 0;
        for (const auto& request : drawRequests(setting_.seed, end)) {
            events.emplace(request.time, [=] { serve(request); });
            downloads += request.time >= setting_.warmUpSeconds;
        }

        simulate(kAttach);
        const auto firstMeasured = events.lower_bound(setting_.warmUpSeconds);
        for (auto event = events.begin(); event != firstMeasured; ++event) event->second();
        warmingUp_ = false;
        result_ = {};
        for (auto event = firstMeasured; event != events.end(); ++event)
            Simulator::Schedule(Seconds(event->first - setting_.warmUpSeconds), [=] { event->second(); });
        simulate(setting_.measuredSeconds);
        const auto drained = [&] {
            return result_.downloadMs.size() == downloads &&
                   network_.backhaulBytes() == result_.missed + result_.prefetched;
        };
        for (double waited = 0; waited < kLongestDrain && !drained(); waited += kInterval) simulate(kInterval);

        uint64_t received = 0;
        for (const auto& radios : network_.users)
            for (const auto& radio : radios) received += radio.downlink->delivered;
        result_.backhaul = network_.backhaulBytes();
        check(received == result_.requested, "users did not receive exactly the bytes that they requested");
        check(result_.downloadMs.size() == downloads, "a download did not finish");
        check(result_.backhaul == result_.missed + result_.prefetched,
              "the backhaul did not carry exactly the misses and prefetches");
        std::sort(result_.downloadMs.begin(), result_.downloadMs.end());
        return result_;
    }

  protected:
    virtual void beginInterval(double /*time*/) {}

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
        send(*network_.cells[radio.cell].backhaul, bytes, [=, &radio, &disk](uint32_t packet, bool last) {
            send(*radio.downlink, packet, toUser);
            if (last) disk.arrive(request.content, kept);
        });
    }

    // During the warm-up a transfer arrives at once.
    void send(Pipe& pipe, uint32_t bytes, const Pipe::OnPacket& onPacket) {
        warmingUp_ ? onPacket(bytes, true) : pipe.send(bytes, onPacket);
    }

    const Setting setting_;
    Network network_;
    std::vector<Disk> disks_;
    Result result_;

  private:
    static void simulate(double seconds) {
        Simulator::Stop(Seconds(seconds));
        Simulator::Run();
    }

    // Contents are taken to be coded, so the bytes of all cells in range add up.
    void serve(const Request& request) {
        const auto left = std::make_shared<uint32_t>(request.size);
        const auto toUser = [this, left, asked = Simulator::Now()](uint32_t bytes, bool) {
            if ((*left -= bytes) == 0) result_.downloadMs.push_back(1000 * (Simulator::Now() - asked).GetSeconds());
        };
        uint32_t missed = request.size;
        for (const auto& radio : network_.users[request.user]) {
            const uint32_t bytes = std::min(missed, disks_[radio.cell].ready(request.content));
            if (bytes == 0) continue;
            disks_[radio.cell].touch(request.content);
            send(*radio.downlink, bytes, toUser);
            missed -= bytes;
        }
        result_.requested += request.size;
        result_.missed += missed;
        complete(request, missed, toUser);
    }

    bool warmingUp_ = true;
};

}  // namespace example
