// The simulated network:  origin --backhaul-- cache --ideal core-- eNB ~~LTE~~ user, once for each cell.
#pragma once

#include <algorithm>
#include <cmath>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <ns3/config.h>
#include <ns3/constant-position-mobility-model.h>
#include <ns3/double.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4-static-routing-helper.h>
#include <ns3/lte-helper.h>
#include <ns3/lte-ue-net-device.h>
#include <ns3/lte-ue-phy.h>
#include <ns3/point-to-point-epc-helper.h>
#include <ns3/point-to-point-helper.h>
#include <ns3/string.h>
#include <ns3/udp-socket-factory.h>
#include <optional>
#include <vector>

namespace example {
using namespace ns3;

const std::vector<Vector> kCellSites = {{0, 0, 0}, {120, 0, 0}, {60, 104, 0}};
// Three users are in range of one cell, three of two and one of all: the `spots` in layout.json.
const std::vector<Vector> kUserSites = {{-30, -20, 0}, {150, -20, 0}, {60, 140, 0}, {50, -10, 0},
                                        {103, 49, 0},  {26, 66, 0},   {58, 33, 0}};
constexpr double kRangeMetres = 90;
constexpr double kBackhaulBitsPerSecond = 6e6;
constexpr double kBackhaulDelaySeconds = 0.02;
constexpr uint32_t kPacketBytes = 1400;

// Carries transfers in order over UDP. A lost packet would leave the last transfer unfinished.
class Pipe {
  public:
    using OnPacket = std::function<void(uint32_t bytes, bool last)>;

    Pipe(Ptr<Node> from, Ptr<Node> to, Ipv4Address address)
        : sender_(Socket::CreateSocket(from, UdpSocketFactory::GetTypeId())),
          receiver_(Socket::CreateSocket(to, UdpSocketFactory::GetTypeId())) {
        const InetSocketAddress destination(address, 9000);
        receiver_->Bind(destination);
        receiver_->SetRecvCallback(MakeCallback(&Pipe::receive, this));
        sender_->Connect(destination);
    }
    Pipe(const Pipe&) = delete;

    void send(uint32_t bytes, OnPacket onPacket) {
        transfers_.push_back({bytes, std::move(onPacket)});
        for (uint32_t sent = 0; sent < bytes; sent += kPacketBytes)
            sender_->Send(Create<Packet>(std::min(kPacketBytes, bytes - sent)));
    }

    uint64_t delivered = 0;

  private:
    void receive(Ptr<Socket> socket) {
        while (const auto packet = socket->Recv()) {
            auto& [left, onPacket] = transfers_.front();
            delivered += packet->GetSize();
            left -= packet->GetSize();
            onPacket(packet->GetSize(), left == 0);
            if (left == 0) transfers_.pop_front();
        }
    }

    Ptr<Socket> sender_, receiver_;
    std::deque<std::pair<uint32_t, OnPacket>> transfers_;
};

// The mean, in dB, of the SINR that a cell's users have measured since it was last taken.
class SinrMeter {
  public:
    void add(uint16_t /*cell*/, uint16_t /*rnti*/, double /*rsrp*/, double linearSinr, uint8_t /*carrier*/) {
        sum_ += 10 * std::log10(linearSinr);
        ++samples_;
    }

    std::optional<double> take() {
        const auto mean = samples_ ? std::optional(sum_ / samples_) : std::nullopt;
        *this = {};
        return mean;
    }

  private:
    double sum_ = 0;
    int samples_ = 0;
};

class Network {
  public:
    struct Cell {
        std::unique_ptr<Pipe> backhaul;
        SinrMeter sinr;
    };
    // An ns-3 UE attaches to one cell, so a user has one for each cell in range.
    struct Radio {
        size_t cell;
        std::unique_ptr<Pipe> downlink;
    };

    Network() : cells(kCellSites.size()), users(kUserSites.size()) {
        // There is no TCP to repair losses, so nothing may be lost.
        Config::SetDefault("ns3::LteSpectrumPhy::CtrlErrorModelEnabled", BooleanValue(false));
        Config::SetDefault("ns3::LteSpectrumPhy::DataErrorModelEnabled", BooleanValue(false));
        Config::SetDefault("ns3::LteRlcUm::MaxTxBufferSize", UintegerValue(100'000'000));
        Config::SetDefault("ns3::DropTailQueue<Packet>::MaxSize", StringValue("100000p"));
        Config::SetDefault("ns3::LteEnbPhy::TxPower", DoubleValue(23));
        Config::SetDefault("ns3::LteAmc::AmcModel", StringValue("PiroEW2010"));  // The quicker to simulate.
        lte_ = CreateObject<LteHelper>();
        core_ = CreateObject<PointToPointEpcHelper>();
        lte_->SetEpcHelper(core_);
        lte_->SetAttribute("PathlossModel", StringValue("ns3::LogDistancePropagationLossModel"));
        internet_.Install(origin_);
        for (size_t cell = 0; cell < cells.size(); ++cell) addCell(cell);
        for (size_t user = 0; user < users.size(); ++user) {
            std::multimap<double, size_t> nearestFirst;
            for (size_t cell = 0; cell < cells.size(); ++cell) {
                const double distance = CalculateDistance(kUserSites[user], kCellSites[cell]);
                if (distance <= kRangeMetres) nearestFirst.emplace(distance, cell);
            }
            for (const auto& entry : nearestFirst) addRadio(user, entry.second);
        }
    }
    Network(const Network&) = delete;

    uint64_t backhaulBytes() const {
        uint64_t bytes = 0;
        for (const auto& cell : cells) bytes += cell.backhaul->delivered;
        return bytes;
    }

    std::vector<Cell> cells;
    std::vector<std::vector<Radio>> users;  // Each user's radios, the nearest cell's first.

  private:
    static Ptr<Node> nodeAt(const Vector& site) {
        const auto node = CreateObject<Node>();
        const auto position = CreateObject<ConstantPositionMobilityModel>();
        position->SetPosition(site);
        node->AggregateObject(position);
        return node;
    }

    // Returns the address of `to`.
    Ipv4Address link(Ptr<Node> from, Ptr<Node> to, double bitsPerSecond, double delaySeconds) {
        PointToPointHelper wire;
        wire.SetDeviceAttribute("DataRate", DataRateValue(DataRate(bitsPerSecond)));
        wire.SetChannelAttribute("Delay", TimeValue(Seconds(delaySeconds)));
        const auto ends = addresses_.Assign(wire.Install(from, to));
        addresses_.NewNetwork();
        return ends.GetAddress(1);
    }

    // Neighbouring 5 MHz carriers: on a shared one, a user's second cell would drown in the first.
    static uint32_t downlinkChannel(size_t cell) { return 100 + 50 * cell; }

    void addCell(size_t cell) {
        lte_->SetEnbDeviceAttribute("DlEarfcn", UintegerValue(downlinkChannel(cell)));
        lte_->SetEnbDeviceAttribute("UlEarfcn", UintegerValue(downlinkChannel(cell) + 18000));
        stations_.Add(lte_->InstallEnbDevice(nodeAt(kCellSites[cell])));

        const auto cache = CreateObject<Node>();
        caches_.Add(cache);
        internet_.Install(cache);
        const auto gateway = link(cache, core_->GetPgwNode(), 10e9, 0);
        Ipv4StaticRoutingHelper().GetStaticRouting(cache->GetObject<Ipv4>())->SetDefaultRoute(gateway, 1);
        const auto address = link(origin_, cache, kBackhaulBitsPerSecond, kBackhaulDelaySeconds);
        cells[cell].backhaul = std::make_unique<Pipe>(origin_, cache, address);
    }

    void addRadio(size_t user, size_t cell) {
        const auto node = nodeAt(kUserSites[user]);
        lte_->SetUeDeviceAttribute("DlEarfcn", UintegerValue(downlinkChannel(cell)));
        const auto device = lte_->InstallUeDevice(node).Get(0);
        internet_.Install(node);
        const auto address = core_->AssignUeIpv4Address(device).GetAddress(0);
        lte_->Attach(device, stations_.Get(cell));
        device->GetObject<LteUeNetDevice>()->GetPhy()->TraceConnectWithoutContext(
            "ReportCurrentCellRsrpSinr", MakeCallback(&SinrMeter::add, &cells[cell].sinr));
        users[user].push_back({cell, std::make_unique<Pipe>(caches_.Get(cell), node, address)});
    }

    Ptr<LteHelper> lte_;
    Ptr<PointToPointEpcHelper> core_;
    Ptr<Node> origin_ = CreateObject<Node>();
    NodeContainer caches_;
    NetDeviceContainer stations_;
    InternetStackHelper internet_;
    Ipv4AddressHelper addresses_{"1.0.0.0", "255.255.255.0"};
};

}  // namespace example
