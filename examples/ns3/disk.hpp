// One cell's disk. Bytes take room when they are ordered, and can be served once they have arrived.
#pragma once

#include <algorithm>
#include <cstdint>
#include <list>
#include <map>

namespace example {

using Content = uint32_t;

class Disk {
  public:
    const std::map<Content, uint32_t>& held() const { return held_; }
    uint64_t used() const { return used_; }
    Content leastRecent() const { return recency_.back(); }

    uint32_t ready(Content content) const {
        const uint32_t held = bytesOf(held_, content);
        return held - std::min(held, bytesOf(coming_, content));
    }

    void order(Content content, uint32_t bytes) {
        held_[content] += bytes;
        coming_[content] += bytes;
        used_ += bytes;
        touch(content);
    }

    void arrive(Content content, uint32_t bytes) { coming_[content] -= bytes; }

    void touch(Content content) {
        recency_.remove(content);
        recency_.push_front(content);
    }

    void discard(Content content, uint32_t bytes) {
        bytes = std::min(bytes, bytesOf(held_, content));
        used_ -= bytes;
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
    uint64_t used_ = 0;
};

}  // namespace example
