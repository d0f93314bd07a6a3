// A shim of the peripheral role of ArduinoBLE 2. Event handlers run only during a poll. The variable `bleFails` makes
// `begin` fail, and `deviceName` contains the GAP device name.
#pragma once

#include <Arduino.h>

#include <memory>
#include <vector>

enum BLEProperty {
  BLEBroadcast = 0x01,
  BLERead = 0x02,
  BLEWriteWithoutResponse = 0x04,
  BLEWrite = 0x08,
  BLENotify = 0x10,
  BLEIndicate = 0x20
};
enum BLECharacteristicEvent { BLESubscribed = 0, BLEUnsubscribed = 1, BLEWritten = 3 };
enum BLEDeviceEvent { BLEConnected = 0, BLEDisconnected = 1 };

class BLEDevice {
 public:
  explicit BLEDevice(bool isValid = false) : isValid_(isValid) {}
  operator bool() const { return isValid_; }
  bool connected() const;
  bool disconnect();
  String address() const { return isValid_ ? "02:00:00:00:00:01" : "00:00:00:00:00:00"; }

 private:
  bool isValid_;
};

class BLECharacteristic;
struct BLELocalCharacteristic;
typedef void (*BLEDeviceEventHandler)(BLEDevice);
typedef void (*BLECharacteristicEventHandler)(BLEDevice, BLECharacteristic);

/** Copies share one characteristic. */
class BLECharacteristic {
 public:
  BLECharacteristic(const char* uuid, uint16_t permissions, int valueSize, bool fixedLength = false);
  int writeValue(const uint8_t value[], int length, bool withResponse = true);
  int writeValue(const char* text, bool withResponse = true);
  const uint8_t* value() const;
  int valueLength() const;
  int valueSize() const;
  int readValue(uint8_t value[], int length);
  bool written();
  bool subscribed();
  void setEventHandler(int event, BLECharacteristicEventHandler handler);

 private:
  friend struct BLELocalCharacteristic;
  friend class BLELocalDevice;
  explicit BLECharacteristic(std::shared_ptr<BLELocalCharacteristic> local) : local_(local) {}
  std::shared_ptr<BLELocalCharacteristic> local_;
};

class BLEByteCharacteristic : public BLECharacteristic {
 public:
  BLEByteCharacteristic(const char* uuid, unsigned int permissions) : BLECharacteristic(uuid, permissions, 1, true) {
    writeValue(0);
  }
  int writeValue(byte value) { return BLECharacteristic::writeValue(&value, 1); }
  byte value() { return BLECharacteristic::value()[0]; }
};

/** Like the library, this stores the UUID by pointer, so that AddressSanitizer detects a dangling one. */
class BLEService {
 public:
  BLEService(const char* uuid) : uuid_(uuid) {}
  void addCharacteristic(BLECharacteristic& characteristic) { characteristics_.push_back(characteristic); }

 private:
  friend class BLELocalDevice;
  const char* uuid_;
  std::vector<BLECharacteristic> characteristics_;
};

class BLELocalDevice {
 public:
  int begin();
  void end();
  void poll();
  void poll(unsigned long timeout);
  bool setLocalName(const char* name);
  void setDeviceName(const char* name);
  bool setAdvertisedService(const BLEService& service);
  void addService(BLEService& service);
  int advertise();
  void stopAdvertise();
  BLEDevice central();
  bool connected() const;
  bool disconnect();
  void setEventHandler(BLEDeviceEvent event, BLEDeviceEventHandler handler);

 private:
  bool isStarted_ = false;
  const char* name_ = "";
  const char* advertisedService_ = nullptr;
};

extern BLELocalDevice BLE;
