#include "ArduinoBLE.h"

#include <algorithm>
#include <cstdlib>
#include <utility>

#include "ble.h"

namespace ble = host::ble;

namespace {

const int MAX_VALUE_BYTES = 512;
const size_t MAX_LOCAL_NAME_BYTES = 29;
const size_t MAX_DEVICE_NAME_BYTES = 20;
const uint8_t INVALID_OFFSET = 0x07;
const int CONTROLLER_BUFFER_COUNT = 4;
const uint64_t CONNECTION_INTERVAL_MICROSECONDS = 7500;

BLEDeviceEventHandler linkHandlers[2];
int packetsInController = 0;

void onConnectionChange(bool connected) {
  const auto handler = linkHandlers[connected ? BLEConnected : BLEDisconnected];
  if (handler) handler(BLEDevice(true));
}

}  // namespace

BLELocalDevice BLE;

struct BLELocalCharacteristic : ble::Attribute, std::enable_shared_from_this<BLELocalCharacteristic> {
  const char* uuid;
  host::Bytes value;
  int length = 0;
  bool fixedLength;
  bool written = false;
  BLECharacteristicEventHandler handlers[BLEWritten + 1] = {};

  void dispatchEvent(int event) {
    if (handlers[event]) handlers[event](BLEDevice(true), BLECharacteristic(shared_from_this()));
  }

  int storeValue(const uint8_t* bytes, int count) {
    count = std::min<int>(count, value.size());
    if (count > 0) memmove(value.data(), bytes, count);
    length = fixedLength ? value.size() : count;
    if (!subscribed) return length;
    // The library polls while the controller's buffers are full, so event handlers can run during a send.
    if (packetsInController == CONTROLLER_BUFFER_COUNT) {
      host::advanceClock(CONNECTION_INTERVAL_MICROSECONDS);
      BLE.poll();
    }
    packetsInController++;
    ble::notify(*this, {value.begin(), value.begin() + length});
    return length;
  }

  uint8_t onRead(host::Bytes& bytes) override {
    const int responseLength = length;
    if (responseLength == 0) return INVALID_OFFSET;
    dispatchEvent(BLERead);
    bytes.assign(value.begin(), value.begin() + responseLength);
    return 0;
  }

  void onWrite(const host::Bytes& bytes) override {
    written = true;
    storeValue(bytes.data(), bytes.size());
    dispatchEvent(BLEWritten);
  }

  void onSubscription() override { dispatchEvent(subscribed ? BLESubscribed : BLEUnsubscribed); }
};

bool BLEDevice::connected() const { return BLE.connected() && isValid_; }
bool BLEDevice::disconnect() { return isValid_ && BLE.disconnect(); }

BLECharacteristic::BLECharacteristic(const char* uuid, uint16_t permissions, int valueSize, bool fixedLength)
    : local_(std::make_shared<BLELocalCharacteristic>()) {
  local_->uuid = uuid;
  local_->properties = permissions & 0xff;
  local_->value.resize(std::min(valueSize, MAX_VALUE_BYTES));
  local_->fixedLength = fixedLength;
}

int BLECharacteristic::writeValue(const uint8_t value[], int length, bool) { return local_->storeValue(value, length); }

int BLECharacteristic::writeValue(const char* text, bool) {
  return local_->storeValue(reinterpret_cast<const uint8_t*>(text), strlen(text));
}

const uint8_t* BLECharacteristic::value() const { return local_->value.data(); }
int BLECharacteristic::valueLength() const { return local_->length; }
int BLECharacteristic::valueSize() const { return local_->value.size(); }
bool BLECharacteristic::written() { return std::exchange(local_->written, false); }
bool BLECharacteristic::subscribed() { return local_->subscribed; }

int BLECharacteristic::readValue(uint8_t value[], int length) {
  length = std::min(length, local_->length);
  std::copy_n(local_->value.begin(), length, value);
  return length;
}

void BLECharacteristic::setEventHandler(int event, BLECharacteristicEventHandler handler) {
  local_->handlers[event] = handler;
}

int BLELocalDevice::begin() {
  ble::getStack().onConnectionChange = onConnectionChange;
  isStarted_ = host::get("bleFails") != "true";
  if (isStarted_) setDeviceName("Arduino");
  return isStarted_;
}

void BLELocalDevice::end() {
  disconnect();
  stopAdvertise();
  isStarted_ = false;
}

void BLELocalDevice::poll() {
  host::advanceClock(10);
  packetsInController = 0;
  ble::poll();
}

// The library returns as soon as the controller has an event, so any delay up to `timeout` is realistic.
void BLELocalDevice::poll(unsigned long timeout) {
  if (timeout > 0) delay(1);
  poll();
}

bool BLELocalDevice::setLocalName(const char* name) {
  if (strlen(name) > MAX_LOCAL_NAME_BYTES) return false;
  name_ = name;
  return true;
}

// The library creates this characteristic in `begin`, and dereferences a null pointer if called earlier.
void BLELocalDevice::setDeviceName(const char* name) {
  if (!isStarted_) abort();
  host::set("deviceName", std::string(name).substr(0, MAX_DEVICE_NAME_BYTES));
}

bool BLELocalDevice::setAdvertisedService(const BLEService& service) {
  advertisedService_ = service.uuid_;
  return true;
}

// `begin` clears the library's attribute table, so a service that is added earlier is lost.
void BLELocalDevice::addService(BLEService& service) {
  if (!isStarted_) return;
  for (const auto& characteristic : service.characteristics_) {
    ble::addAttribute(characteristic.local_, service.uuid_, characteristic.local_->uuid);
  }
}

int BLELocalDevice::advertise() {
  if (!isStarted_) return 0;
  std::vector<std::string> services;
  if (advertisedService_) services.push_back(advertisedService_);
  ble::advertise(name_, services);
  return 1;
}

void BLELocalDevice::stopAdvertise() { ble::stopAdvertising(); }
BLEDevice BLELocalDevice::central() { return BLEDevice(connected()); }
bool BLELocalDevice::disconnect() { return ble::disconnect(); }

bool BLELocalDevice::connected() const {
  BLE.poll();
  return ble::isConnected();
}

void BLELocalDevice::setEventHandler(BLEDeviceEvent event, BLEDeviceEventHandler handler) {
  linkHandlers[event] = handler;
}
