// FuelGauge is declared for one board only, but defined for all.
#define PLATFORM_ID PLATFORM_BORON
#include "Particle.h"

#include <algorithm>

#include "ble.h"

namespace ble = host::ble;

namespace {

const size_t MAX_VALUE_BYTES = 244;
const size_t MAX_ADVERTISEMENT_BYTES = 31;
const size_t FLAGS_BYTES = 3;
const size_t FIELD_HEADER_BYTES = 2;
const ssize_t NOT_SUPPORTED = -120;
const ssize_t INVALID_ARGUMENT = -270;

size_t getUuidBytes(const std::string& uuid) { return uuid.size() == 4 ? 2 : 16; }

}  // namespace

RGBClass RGB;
BleLocalDevice BLE;

system_tick_t millis() {
  host::advanceClock(1);
  return static_cast<system_tick_t>(host::now() / 1000);
}

void delay(uint32_t ms) { host::advanceClock(ms * 1000ull); }
int32_t analogRead(uint16_t) { return host::getNumber("adc", 4095); }
float FuelGauge::getNormalizedSoC() { return host::getNumber("charge", 100); }

void RGBClass::color(int red, int green, int blue) {
  if (!controlled_) return;
  const std::string colorText = std::to_string(red & 0xff) + "," + std::to_string(green & 0xff) + "," +
                            std::to_string(blue & 0xff);
  host::set("rgb", colorText);
  host::set("rgbHistory", host::get("rgbHistory") + colorText + ";");
}

BleUuid::BleUuid(uint16_t uuid) : text(host::toHex({static_cast<uint8_t>(uuid >> 8), static_cast<uint8_t>(uuid)})) {}

struct BleCharacteristicImpl : ble::Attribute {
  std::string uuid;
  std::string service;
  host::Bytes value;
  BleOnDataReceivedCallback callback = nullptr;
  void* context = nullptr;

  uint8_t onRead(host::Bytes& bytes) override {
    bytes = value;
    return 0;
  }

  // The stack stores a written value of any length before it calls the sketch.
  void onWrite(const host::Bytes& bytes) override {
    value = bytes;
    if (callback) callback(bytes.data(), bytes.size(), BlePeerDevice(), context);
  }
};

BleCharacteristic::BleCharacteristic() : impl_(std::make_shared<BleCharacteristicImpl>()) {}

BleCharacteristic::BleCharacteristic(const char*, EnumFlags<BleCharacteristicProperty> properties, BleUuid uuid,
                                     BleUuid service, BleOnDataReceivedCallback callback, void* context)
    : BleCharacteristic() {
  impl_->properties = properties.bits;
  impl_->uuid = uuid.text;
  impl_->service = service.text;
  impl_->callback = callback;
  impl_->context = context;
}

ssize_t BleCharacteristic::setValue(const uint8_t* bytes, size_t length) {
  if (!bytes || length == 0) return INVALID_ARGUMENT;
  if (!(impl_->properties & (ble::READ | ble::NOTIFY | ble::INDICATE))) return NOT_SUPPORTED;
  const host::Bytes value(bytes, bytes + std::min(length, MAX_VALUE_BYTES));
  if (impl_->properties & ble::READ) impl_->value = value;
  ble::notify(*impl_, value);
  return value.size();
}

ssize_t BleCharacteristic::getValue(uint8_t* bytes, size_t length) const {
  length = std::min(length, impl_->value.size());
  std::copy_n(impl_->value.begin(), length, bytes);
  return length;
}

size_t BleAdvertisingData::length() const {
  size_t total = FLAGS_BYTES + (name_.empty() ? 0 : FIELD_HEADER_BYTES + name_.size());
  for (const auto& service : services_) total += FIELD_HEADER_BYTES + getUuidBytes(service);
  return total;
}

size_t BleAdvertisingData::appendServiceUUID(BleUuid uuid, bool force) {
  const size_t uuidBytes = getUuidBytes(uuid.text);
  const auto sameSizeUuid = std::find_if(services_.begin(), services_.end(),
                                 [&](const std::string& service) { return getUuidBytes(service) == uuidBytes; });
  if (!force && sameSizeUuid != services_.end()) {
    *sameSizeUuid = uuid.text;
  } else if (length() + FIELD_HEADER_BYTES + uuidBytes <= MAX_ADVERTISEMENT_BYTES) {
    services_.push_back(uuid.text);
  }
  return length();
}

size_t BleAdvertisingData::appendLocalName(const char* name) {
  const std::string previousName = name_;
  name_ = name;
  if (length() > MAX_ADVERTISEMENT_BYTES) name_ = previousName;
  return length();
}

BleCharacteristic BleLocalDevice::addCharacteristic(const BleCharacteristic& characteristic) {
  ble::getStack().isThreaded = true;
  ble::addAttribute(characteristic.impl_, characteristic.impl_->service, characteristic.impl_->uuid);
  return characteristic;
}

int BleLocalDevice::advertise(BleAdvertisingData* advertisingData, BleAdvertisingData* scanResponse) {
  const bool isNameInResponse = scanResponse && !scanResponse->name_.empty();
  ble::advertise((isNameInResponse ? scanResponse : advertisingData)->name_, advertisingData->services_);
  return 0;
}

bool BleLocalDevice::connected() { return ble::isConnected(); }

int BleLocalDevice::disconnect() {
  ble::disconnect();
  return 0;
}
