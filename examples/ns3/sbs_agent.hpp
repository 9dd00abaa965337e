// A client of sbs-agent for any C++17 program. It needs libzmq and msgpack-cxx, and nothing from ns-3.
// The fields are those of docs/reference/protocol.md. Calls block, and a Client belongs to one thread.
#pragma once

#include <chrono>
#include <cstdint>
#include <fstream>
#include <map>
#include <memory>
#include <msgpack.hpp>
#include <optional>
#include <random>
#include <regex>
#include <stdexcept>
#include <string>
#include <vector>
#include <zmq.h>

namespace sbs {

// Id is an integer type or std::string. An empty `counts`, `sizes` or `missed` is not sent.
template <class Id>
struct Tick {
    double time = 0, dt = 0;
    struct {
        double capacity = 0;
        std::vector<Id> ids;
        std::vector<double> held, sizes;
    } storage;
    struct {
        std::vector<Id> ids;
        std::vector<double> counts, sizes, missed;
    } requests;
    std::optional<double> rate, sinr_db, backhaul, prefetch_price;
    // A probe, sent if it has ids. Fill one of `x`, which enters the control law as it is, and `shares` of the
    // requests that the cell hears, which the agent divides by the tables' unit.
    struct {
        std::vector<Id> ids;
        std::vector<double> x, shares;
    } popularity{};
};

template <class Id>
struct Decision {
    struct Amounts {
        std::vector<Id> ids;
        std::vector<double> fractions;
        MSGPACK_DEFINE_MAP(ids, fractions)
    } discard, prefetch;
    std::string tables;
    MSGPACK_DEFINE_MAP(discard, prefetch, tables)
};

// No try was answered. The message may or may not have been applied, and the Client is still usable.
struct Silent : std::runtime_error {
    using std::runtime_error::runtime_error;
};

struct Refused : std::runtime_error {
    Refused(const std::string& code, const std::string& message)
        : std::runtime_error("the agent refused (" + code + "): " + message), code(code) {}
    std::string code;
};

// CURVE keys in Z85, for an agent that runs with --key. It must list ours in --client-keys or --admin-keys.
struct Keys {
    std::string server, ownPublic, ownSecret;

    // From the files of `sbs-agent keygen`: our NAME.key_secret, and the agent's NAME.key.
    static Keys fromFiles(const std::string& ownSecretFile, const std::string& serverFile) {
        return {read(serverFile, "public-key"), read(ownSecretFile, "public-key"), read(ownSecretFile, "secret-key")};
    }

  private:
    static std::string read(const std::string& path, const std::string& label) {
        std::ifstream file(path);
        const std::regex pattern(label + R"re(\s*=\s*["']([!-~]{40})["'])re");
        std::smatch match;
        for (std::string line; std::getline(file, line);)
            if (std::regex_search(line, match, pattern)) return match[1];
        throw std::runtime_error("cannot read a " + label + " from " + path);
    }
};

class Client {
  public:
    explicit Client(std::string endpoint, std::chrono::milliseconds timeout = std::chrono::seconds(1),
                    int tries = 3, std::optional<Keys> keys = std::nullopt)
        : endpoint_(std::move(endpoint)), timeout_(timeout), tries_(tries), keys_(std::move(keys)) {
        std::random_device random;
        name_ = std::to_string(random()) + "-" + std::to_string(random());
        connect();
    }

    template <class Id>
    Decision<Id> tick(const Tick<Id>& tick) {
        msgpack::zone zone;
        auto pack = [&](const auto& value) { return msgpack::object(value, zone); };
        auto packIfAny = [&](const auto& list) { return list.empty() ? msgpack::object() : pack(list); };
        const Map storage{{"capacity", pack(tick.storage.capacity)},
                          {"ids", pack(tick.storage.ids)},
                          {"held", pack(tick.storage.held)},
                          {"sizes", packIfAny(tick.storage.sizes)}};
        const Map requests{{"ids", pack(tick.requests.ids)},
                           {"counts", packIfAny(tick.requests.counts)},
                           {"sizes", packIfAny(tick.requests.sizes)},
                           {"missed", packIfAny(tick.requests.missed)}};
        const Map popularity{{"ids", pack(tick.popularity.ids)},
                             {"x", packIfAny(tick.popularity.x)},
                             {"shares", packIfAny(tick.popularity.shares)}};
        const bool probed = !tick.popularity.ids.empty();
        const auto reply = ask({{"type", pack("tick")},
                                {"run", pack(name_)},
                                {"seq", pack(++seq_)},
                                {"time", pack(tick.time)},
                                {"dt", pack(tick.dt)},
                                {"storage", pack(storage)},
                                {"requests", pack(requests)},
                                {"popularity", probed ? pack(popularity) : msgpack::object()},
                                {"rate", pack(tick.rate)},
                                {"sinr_db", pack(tick.sinr_db)},
                                {"backhaul", pack(tick.backhaul)},
                                {"prefetch_price", pack(tick.prefetch_price)}});
        return reply->template as<Decision<Id>>();
    }

    // Takes the bytes of a table file, and returns the digest that is now active.
    std::string swap(const std::vector<char>& tables) {
        msgpack::zone zone;
        const auto reply = ask({{"type", {"swap", zone}},
                                {"sender", {name_, zone}},
                                {"number", {++number_, zone}},
                                {"tables", {tables, zone}}});
        return reply->as<Map>().at("tables").as<std::string>();
    }

  private:
    using Map = std::map<std::string, msgpack::object>;

    // Every try sends the same bytes, so the agent knows a repeat by its `seq` or `number`.
    msgpack::object_handle ask(Map message) {
        message["v"] = msgpack::object(1);
        msgpack::sbuffer bytes;
        msgpack::pack(bytes, message);
        for (int attempt = 0; attempt < tries_; ++attempt) {
            if (const auto frame = exchange(bytes)) {
                auto reply = msgpack::unpack(frame->data(), frame->size());
                const auto keys = reply->as<Map>();
                if (!keys.at("ok").as<bool>())
                    throw Refused(keys.at("code").as<std::string>(), keys.at("message").as<std::string>());
                return reply;
            }
            connect();  // On a new socket, a late reply cannot pass for the next one.
        }
        throw Silent("no reply from the agent at " + endpoint_);
    }

    std::optional<std::string> exchange(const msgpack::sbuffer& bytes) {
        if (zmq_send(socket_.get(), bytes.data(), bytes.size(), 0) < 0) return std::nullopt;
        std::optional<std::string> frame;
        zmq_msg_t reply;
        zmq_msg_init(&reply);
        if (zmq_msg_recv(&reply, socket_.get(), 0) >= 0)
            frame.emplace(static_cast<const char*>(zmq_msg_data(&reply)), zmq_msg_size(&reply));
        zmq_msg_close(&reply);
        return frame;
    }

    void connect() {
        socket_.reset(zmq_socket(context_.get(), ZMQ_REQ));
        const int wait = static_cast<int>(timeout_.count());
        auto set = [&](int option, int value) {
            return zmq_setsockopt(socket_.get(), option, &value, sizeof value) == 0;
        };
        auto setKey = [&](int option, const std::string& key) {
            return zmq_setsockopt(socket_.get(), option, key.c_str(), key.size() + 1) == 0;
        };
        auto secure = [&] {
            return setKey(ZMQ_CURVE_SERVERKEY, keys_->server) && setKey(ZMQ_CURVE_PUBLICKEY, keys_->ownPublic) &&
                   setKey(ZMQ_CURVE_SECRETKEY, keys_->ownSecret);
        };
        if (!socket_ || !set(ZMQ_LINGER, 0) || !set(ZMQ_SNDTIMEO, wait) || !set(ZMQ_RCVTIMEO, wait) ||
            (keys_ && !secure()) ||
            zmq_connect(socket_.get(), endpoint_.c_str()) != 0) {
            const std::string reason = zmq_strerror(zmq_errno());
            throw std::runtime_error("cannot connect to " + endpoint_ + ": " + reason);
        }
    }

    std::string endpoint_, name_;
    std::chrono::milliseconds timeout_;
    int tries_;
    std::optional<Keys> keys_;
    std::uint64_t seq_ = 0, number_ = 0;
    std::unique_ptr<void, int (*)(void*)> context_{zmq_ctx_new(), zmq_ctx_term}, socket_{nullptr, zmq_close};
};

}  // namespace sbs
