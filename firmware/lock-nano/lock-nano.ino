// The door lock on an Arduino Nano 33 BLE, over the Nordic UART service. ../README.md has the wiring.
#include <ArduinoBLE.h>
#include <BlueLock.h>
#include <mbed.h>
#include <utility/HCI.h>

#ifndef __has_include
#include "lock_secret.h"  // If it is missing, run `blueproxy lock keygen` in this directory.
#elif __has_include("lock_secret.h")
#include "lock_secret.h"
#endif
#include <BlueLockSecret.h>

const uint32_t OPEN_FOR_MS = 10000;
/** Active low. */
const uint8_t RELAY_PIN = 2;
/** The payload of a notification at the minimum MTU. */
const size_t PACKET_BYTES = 20;
const uint32_t POLL_TIMEOUT_MS = 10;

BLEService uartService("6e400001-b5a3-f393-e0a9-e50e24dcca9e");
BLECharacteristic rxCharacteristic("6e400002-b5a3-f393-e0a9-e50e24dcca9e", BLEWrite | BLEWriteWithoutResponse, 244);
BLECharacteristic txCharacteristic("6e400003-b5a3-f393-e0a9-e50e24dcca9e", BLENotify, PACKET_BYTES);

class NanoBoard : public bluelock::Board {
 public:
  uint32_t now() override { return millis(); }

  // Sending blocks until the client accepts the data, so releasing the relay must not depend on loop().
  void energiseRelay(uint32_t ms) override {
    releaseTimer_.attach(switchRelayOff, std::chrono::milliseconds(ms));
    digitalWrite(RELAY_PIN, LOW);
  }

  void releaseRelay() override {
    releaseTimer_.detach();
    switchRelayOff();
  }

  void sendLine(const char* line) override {
    uint8_t packet[PACKET_BYTES];
    const size_t length = strlen(line);
    for (size_t i = 0; i < length + 2; i++) {
      packet[i % PACKET_BYTES] = i < length ? line[i] : "\r\n"[i - length];
      if ((i + 1) % PACKET_BYTES == 0 || i == length + 1) txCharacteristic.writeValue(packet, i % PACKET_BYTES + 1);
    }
  }

  // The onboard LED is active low, and each colour channel is either on or off.
  void setLed(uint8_t red, uint8_t green, uint8_t blue) override {
    digitalWrite(LEDR, red >= 128 ? LOW : HIGH);
    digitalWrite(LEDG, green >= 128 ? LOW : HIGH);
    digitalWrite(LEDB, blue >= 128 ? LOW : HIGH);
  }

  // Uploading a sketch erases the stored counter, so on this board the entropy is what keeps challenges unique. It
  // comes from the Bluetooth controller, 8 bytes per call. Mbed's trng_get_bytes would block indefinitely on the
  // CryptoCell, which this core does not enable.
  bool addEntropy(uint8_t* bytes) override { return HCI.leRand(bytes) == 0 && HCI.leRand(bytes + 8) == 0; }

 private:
  static void switchRelayOff() { digitalWrite(RELAY_PIN, HIGH); }

  mbed::Timeout releaseTimer_;
};

/** The last two pages of the nRF52840's flash. */
class NanoFlash : public bluelock::Storage {
 public:
  NanoFlash() : Storage(2, PAGE_BYTES / bluelock::RECORD_BYTES) {}

  void begin() { isReady_ = flash_.init() == 0; }

  bool read(uint16_t slot, uint8_t* record) override {
    return isReady_ && flash_.read(record, getSlotAddress(slot), bluelock::RECORD_BYTES) == 0;
  }

  bool write(uint16_t slot, const uint8_t* record) override {
    return flash_.program(record, getSlotAddress(slot), bluelock::RECORD_BYTES) == 0;
  }

  bool erase(uint16_t page) override { return flash_.erase(getSlotAddress(page * slotsPerPage), PAGE_BYTES) == 0; }

 private:
  static const uint32_t PAGE_BYTES = 4096;
  static uint32_t getSlotAddress(uint16_t slot) { return 0x100000 - 2 * PAGE_BYTES + slot * bluelock::RECORD_BYTES; }

  mbed::FlashIAP flash_;
  bool isReady_ = false;
};

NanoBoard board;
NanoFlash storage;
bluelock::Lock doorLock(board, storage, LOCK_SECRET, OPEN_FOR_MS);

// The event handlers can run while a reply is being sent, so they only store their input for loop() to process.
uint8_t rxBuffer[512];
size_t rxStart = 0, rxLength = 0;
bool hasDisconnected = false;
bool isBleStarted = false;

void onWritten(BLEDevice, BLECharacteristic characteristic) {
  for (int i = 0; i < characteristic.valueLength() && rxLength < sizeof rxBuffer; i++) {
    rxBuffer[(rxStart + rxLength) % sizeof rxBuffer] = characteristic.value()[i];
    rxLength++;
  }
}

void onDisconnected(BLEDevice) {
  rxLength = 0;
  hasDisconnected = true;
}

bool startBle() {
  if (!BLE.begin()) return false;
  rxCharacteristic.setEventHandler(BLEWritten, onWritten);
  uartService.addCharacteristic(rxCharacteristic);
  uartService.addCharacteristic(txCharacteristic);
  BLE.addService(uartService);
  BLE.setEventHandler(BLEDisconnected, onDisconnected);
  BLE.setLocalName("Lock");
  // After connecting, a phone displays the GAP device name, which defaults to "Arduino".
  BLE.setDeviceName("Lock");
  BLE.setAdvertisedService(uartService);
  BLE.advertise();
  return true;
}

void setup() {
  // On this core, the first digitalWrite configures the pin as an output at that level. pinMode(OUTPUT) would drive it
  // low.
  board.releaseRelay();
  storage.begin();
  doorLock.begin();
}

void loop() {
  doorLock.poll();
  isBleStarted = isBleStarted || startBle();
  if (!isBleStarted) return;
  BLE.poll(POLL_TIMEOUT_MS);
  while (hasDisconnected || rxLength > 0) {
    if (hasDisconnected) {
      hasDisconnected = false;
      doorLock.resetSession();
      continue;
    }
    const uint8_t nextByte = rxBuffer[rxStart];
    rxStart = (rxStart + 1) % sizeof rxBuffer;
    rxLength--;
    doorLock.receive(nextByte);
  }
}
