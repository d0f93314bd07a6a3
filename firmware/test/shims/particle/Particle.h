// A shim of the parts of Particle Device OS that the sketch uses. BLE callbacks run whenever the clock advances, as if
// on their own thread. `analogRead` returns the variable `adc`, the fuel gauge returns the variable `charge`, and the
// LED's colour is stored in the variable `rgb` ("r,g,b").
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#include <memory>
#include <string>
#include <vector>

#define PLATFORM_ARGON 12
#define PLATFORM_BORON 13
#define PLATFORM_XENON 14
#ifndef PLATFORM_ID
#define PLATFORM_ID PLATFORM_ARGON
#endif

#if PLATFORM_ID == PLATFORM_BORON
class FuelGauge {
 public:
  /** Returns the charge in percent, or -1 if the gauge does not respond. */
  float getNormalizedSoC();
};
#else
#define BATT 23
#endif

enum System_Mode_TypeDef { AUTOMATIC = 1, SEMI_AUTOMATIC, MANUAL };
#define SYSTEM_MODE(mode) System_Mode_TypeDef systemMode = mode

typedef uint32_t system_tick_t;
system_tick_t millis();
void delay(uint32_t ms);
int32_t analogRead(uint16_t pin);

class RGBClass {
 public:
  void control(bool shouldControl) { controlled_ = shouldControl; }
  bool controlled() { return controlled_; }
  /** Does nothing before `control(true)`, and does not clamp. */
  void color(int red, int green, int blue);
  void color(uint32_t rgb) { color(rgb >> 16 & 0xff, rgb >> 8 & 0xff, rgb & 0xff); }

 private:
  bool controlled_ = false;
};

enum class BleCharacteristicProperty : uint8_t {
  NONE = 0,
  BROADCAST = 0x01,
  READ = 0x02,
  WRITE_WO_RSP = 0x04,
  WRITE = 0x08,
  NOTIFY = 0x10,
  INDICATE = 0x20
};

template <typename T>
struct EnumFlags {
  EnumFlags(T flag) : bits(static_cast<uint8_t>(flag)) {}
  uint8_t bits;
};

inline EnumFlags<BleCharacteristicProperty> operator|(EnumFlags<BleCharacteristicProperty> flags,
                                                      BleCharacteristicProperty flag) {
  flags.bits |= static_cast<uint8_t>(flag);
  return flags;
}

inline EnumFlags<BleCharacteristicProperty> operator|(BleCharacteristicProperty a, BleCharacteristicProperty b) {
  return EnumFlags<BleCharacteristicProperty>(a) | b;
}

struct BleUuid {
  BleUuid(const char* uuid) : text(uuid) {}
  BleUuid(uint16_t uuid);
  std::string text;
};

class BlePeerDevice {};
struct BleCharacteristicImpl;
typedef void (*BleOnDataReceivedCallback)(const uint8_t* data, size_t len, const BlePeerDevice& peer, void* context);

/** Copies share one characteristic, and an added one outlives its variable. */
class BleCharacteristic {
 public:
  BleCharacteristic();
  BleCharacteristic(const char* description, EnumFlags<BleCharacteristicProperty> properties, BleUuid uuid,
                    BleUuid service, BleOnDataReceivedCallback callback = nullptr, void* context = nullptr);
  ssize_t setValue(const uint8_t* bytes, size_t length);
  ssize_t getValue(uint8_t* bytes, size_t length) const;

 private:
  friend class BleLocalDevice;
  std::shared_ptr<BleCharacteristicImpl> impl_;
};

class BleAdvertisingData {
 public:
  /** Without `force`, replaces a UUID of the same size. A UUID that does not fit is omitted. */
  size_t appendServiceUUID(BleUuid uuid, bool force = false);
  size_t appendLocalName(const char* name);

 private:
  friend class BleLocalDevice;
  size_t length() const;
  std::string name_;
  std::vector<std::string> services_;
};

class BleLocalDevice {
 public:
  int on() { return 0; }
  BleCharacteristic addCharacteristic(const BleCharacteristic& characteristic);
  int advertise(BleAdvertisingData* advertisingData, BleAdvertisingData* scanResponse = nullptr);
  bool connected();
  int disconnect();
};

extern RGBClass RGB;
extern BleLocalDevice BLE;
