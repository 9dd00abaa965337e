// One cell's disk. Bytes take room when they are ordered, and can be served once they have arrived.
#pragma once

#include <algorithm>
#include <cstdint>
#include <list>
#include <map>
#include <stdexcept>

namespace example {

using Content = uint32_t;

class Disk {
  public:
    explicit Disk(uint32_t capacity) : room_(capacity) {}

    const std::map<Content, uint32_t>& contents() const { return held_; }
    uint32_t room() const { return room_; }
    Content leastRecent() const { return recency_.back(); }
    uint32_t held(Content content) const { return bytesOf(held_, content); }

    uint32_t ready(Content content) const {
        return held(content) - std::min(held(content), bytesOf(coming_, content));
    }

    void order(Content content, uint32_t bytes) {
        if (bytes > room_) throw std::runtime_error("a disk was overfilled");
        held_[content] += bytes;
        coming_[content] += bytes;
        room_ -= bytes;
        touch(content);
    }

    void arrive(Content content, uint32_t bytes) { coming_[content] -= bytes; }

    void touch(Content content) {
        recency_.remove(content);
        recency_.push_front(content);
    }

    void discard(Content content, uint32_t bytes) {
        bytes = std::min(bytes, held(content));
        room_ += bytes;
        if ((held_[content] -= bytes) > 0) return;
        held_.erase(content);
        recency_.remove(content);
    }

  private:
    static uint32_t bytesOf(const std::map<Content, uint32_t>& amounts, Content content) {
        const auto found = amounts.find(content);
        return found == amounts.end() ? 0 : found->second;
    }

    std::map<Content, uint32_t> held_, coming_;
    std::list<Content> recency_;
    uint32_t room_;
};

}  // namespace example
