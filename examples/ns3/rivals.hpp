// The policies that the agents are compared with.
#pragma once

#include "experiment.hpp"

namespace example {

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

// Every cell is given the truly most popular contents, and keeps them.
class WithMostPopular : public Experiment {
  public:
    explicit WithMostPopular(const Setting& setting) : Experiment(setting) {
        for (Disk& disk : disks_)
            for (Content content = 0; content < kContents && disk.room() > 0; ++content) {
                const uint32_t bytes = std::min(kCatalogue.sizes[content], disk.room());
                disk.order(content, bytes);
                disk.arrive(content, bytes);
            }
    }
};

}  // namespace example
