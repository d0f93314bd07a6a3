#include "ble.h"

#include <deque>
#include <sstream>

namespace host {
namespace ble {
namespace {

const uint8_t READ_NOT_PERMITTED = 0x02;
const uint8_t WRITE_NOT_PERMITTED = 0x03;
const size_t ATT_HEADER_BYTES = 3;

std::vector<std::shared_ptr<Attribute>> table;
std::deque<std::string> requests;
bool isLinkUp = false;
size_t mtu = 23;

void sendResponse(uint8_t attCode, const Bytes& bytes = {}) {
  report("response " + std::to_string(attCode) + " " + toHex(bytes));
  markResponseSent();
}

void setSubscribed(Attribute& attribute, bool isEnabled) {
  if (attribute.subscribed == isEnabled) return;
  attribute.subscribed = isEnabled;
  attribute.onSubscription();
}

void setLinkUp(bool isEnabled) {
  if (isLinkUp == isEnabled) return;
  for (const auto& attribute : table) setSubscribed(*attribute, false);
  isLinkUp = isEnabled;
  if (getStack().onConnectionChange) getStack().onConnectionChange(isEnabled);
}

void handleRequest(const std::string& request) {
  std::string kind, hex;
  // The MTU for "connect", and otherwise an attribute handle.
  size_t number = 0;
  std::istringstream(request) >> kind >> number >> hex;
  if (kind == "disconnect") return setLinkUp(false);
  if (kind == "connect") {
    mtu = number;
    setLinkUp(true);
    return sendResponse(0);
  }
  if (!isLinkUp) return;

  Attribute& attribute = *table.at(number);
  if (kind == "command") {
    if (attribute.properties & WRITE_COMMAND) attribute.onWrite(fromHex(hex));
  } else if (kind == "write") {
    if (!(attribute.properties & WRITE)) return sendResponse(WRITE_NOT_PERMITTED);
    attribute.onWrite(fromHex(hex));
    sendResponse(0);
  } else if (kind == "read") {
    Bytes bytes;
    const uint8_t attCode = attribute.properties & READ ? attribute.onRead(bytes) : READ_NOT_PERMITTED;
    sendResponse(attCode, bytes);
  } else {
    if (!(attribute.properties & (NOTIFY | INDICATE))) return sendResponse(WRITE_NOT_PERMITTED);
    setSubscribed(attribute, kind == "subscribe");
    sendResponse(0);
  }
}

}  // namespace

Stack& getStack() {
  static Stack stack;
  return stack;
}

void addAttribute(const std::shared_ptr<Attribute>& attribute, const std::string& service, const std::string& uuid) {
  attribute->handle = table.size();
  table.push_back(attribute);
  report("characteristic " + service + " " + uuid + " " + std::to_string(attribute->properties));
}

void advertise(const std::string& name, const std::vector<std::string>& services) {
  std::string line = "advertise " + toHex(Bytes(name.begin(), name.end()));
  for (const auto& service : services) line += " " + service;
  report(line);
}

void stopAdvertising() { report("advertising-stopped"); }

bool isConnected() { return isLinkUp; }

bool disconnect() {
  if (!isLinkUp) return false;
  report("disconnected");
  requests.assign(1, "disconnect");
  pollIfThreaded();
  return true;
}

bool notify(const Attribute& attribute, Bytes bytes) {
  if (!attribute.subscribed) return false;
  if (bytes.size() > mtu - ATT_HEADER_BYTES) bytes.resize(mtu - ATT_HEADER_BYTES);
  report("notify " + std::to_string(attribute.handle) + " " + toHex(bytes));
  return true;
}

void poll() {
  while (!requests.empty()) {
    const std::string request = requests.front();
    requests.pop_front();
    handleRequest(request);
  }
}

void enqueue(const std::string& request) { requests.push_back(request); }

void pollIfThreaded() {
  if (getStack().isThreaded) poll();
}

}  // namespace ble
}  // namespace host
