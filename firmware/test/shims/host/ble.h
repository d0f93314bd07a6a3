// The parts of a BLE peripheral that all vendor stacks share: the attribute table, ATT permissions and one connection.
#pragma once

#include <memory>

#include "host.h"

namespace host {
namespace ble {

enum Property : uint8_t { READ = 0x02, WRITE_COMMAND = 0x04, WRITE = 0x08, NOTIFY = 0x10, INDICATE = 0x20 };

struct Attribute {
  virtual ~Attribute() = default;
  /** Fills `bytes` and returns 0, or returns an ATT error code. */
  virtual uint8_t onRead(Bytes& bytes) = 0;
  virtual void onWrite(const Bytes& bytes) = 0;
  virtual void onSubscription() {}

  uint8_t properties = 0;
  bool subscribed = false;
  size_t handle = 0;
};

struct Stack {
  /** If true, requests are handled on arrival, as if by another thread, instead of in `poll`. */
  bool isThreaded = false;
  void (*onConnectionChange)(bool isConnected) = nullptr;
};

Stack& getStack();
void addAttribute(const std::shared_ptr<Attribute>& attribute, const std::string& service, const std::string& uuid);
void advertise(const std::string& name, const std::vector<std::string>& services);
void stopAdvertising();
bool isConnected();
/** Disconnects from the peripheral's side. The stack is notified as for any other disconnection. */
bool disconnect();
/** Sends a notification, truncated to the MTU. Returns false if the client is not subscribed. */
bool notify(const Attribute& attribute, Bytes bytes);

/** Handles every request that has arrived. */
void poll();
void enqueue(const std::string& request);
void pollIfThreaded();

}  // namespace ble
}  // namespace host
