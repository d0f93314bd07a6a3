#include "mbed.h"

#include <stdlib.h>

#include <algorithm>
#include <random>
#include <utility>

#include "ArduinoBLE.h"
#include "host.h"
#include "utility/HCI.h"

namespace {

const uint32_t PAGE_BYTES = 4096, START_ADDRESS = 0x100000 - 2 * PAGE_BYTES;
const uint64_t ERASE_MICROSECONDS = 85000;

void (*alarmCallback)() = nullptr;
uint64_t alarmAt = 0;

std::string getVariableName(uint32_t address) {
  return "flash" + std::to_string((address - START_ADDRESS) / PAGE_BYTES);
}

host::Bytes& getPage(uint32_t address, uint32_t size) {
  static host::Bytes pages[2];
  // The rest of the flash contains the sketch, and must not be accessed.
  const bool isInJournal = address >= START_ADDRESS && address < START_ADDRESS + 2 * PAGE_BYTES;
  if (!isInJournal || address % PAGE_BYTES + size > PAGE_BYTES) abort();
  host::Bytes& page = pages[(address - START_ADDRESS) / PAGE_BYTES];
  if (page.empty()) {
    page = host::fromHex(host::get(getVariableName(address)));
    page.resize(PAGE_BYTES, 0xff);
  }
  return page;
}

/** Programs `bytes`, which can only clear bits, or erases the range if `bytes` is null. */
int modifyFlash(const uint8_t* bytes, uint32_t address, uint32_t size) {
  host::Bytes& page = getPage(address, size);
  if (host::get("flashFails") == "true") return -1;
  const double bytesUntilCut = host::getNumber("flashCutAfter", 1e9);
  for (uint32_t i = 0; i < size && i < bytesUntilCut; i++) {
    uint8_t& cell = page[address % PAGE_BYTES + i];
    cell = bytes ? cell & bytes[i] : 0xff;
  }
  host::set(getVariableName(address), host::toHex(page));
  host::set("flashCutAfter", bytesUntilCut < size || bytesUntilCut == 1e9 ? "" : std::to_string(bytesUntilCut - size));
  if (bytesUntilCut < size) host::cutPower();
  return 0;
}

}  // namespace

int mbed::FlashIAP::read(void* buffer, uint32_t address, uint32_t size) {
  std::copy_n(getPage(address, size).begin() + address % PAGE_BYTES, size, static_cast<uint8_t*>(buffer));
  return 0;
}

int mbed::FlashIAP::program(const void* buffer, uint32_t address, uint32_t size) {
  return address % 4 || size % 4 ? -1 : modifyFlash(static_cast<const uint8_t*>(buffer), address, size);
}

int mbed::FlashIAP::erase(uint32_t address, uint32_t size) {
  host::advanceClock(ERASE_MICROSECONDS);
  return address % PAGE_BYTES || size != PAGE_BYTES ? -1 : modifyFlash(nullptr, address, size);
}

void mbed::Timeout::attach(void (*callback)(), std::chrono::microseconds delay) {
  alarmCallback = callback;
  alarmAt = host::now() + delay.count();
}

void mbed::Timeout::detach() { alarmCallback = nullptr; }

HCIClass HCI;

int HCIClass::leRand(uint8_t bytes[]) {
  static std::random_device random;
  const double stallMs = host::getNumber("rngStallMs", 0);
  if (stallMs > 0) host::set("rngStallMs", "");
  for (int ms = 0; ms < stallMs; ms++) {
    host::advanceClock(1000);
    if (alarmCallback && host::now() >= alarmAt) std::exchange(alarmCallback, nullptr)();
  }
  BLE.poll();
  if (host::get("rng") == "fails") return -1;
  for (int i = 0; i < 8; i++) bytes[i] = host::get("rng") == "stuck" ? 0 : random();
  return 0;
}
