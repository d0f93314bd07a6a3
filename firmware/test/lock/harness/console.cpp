// Runs the lock library with a simulated clock, storage and relay, controlled by commands on stdin. lock-console.ts is
// the client.
#include <BlueLock.h>
#include <string.h>

#include <iostream>
#include <memory>
#include <string>
#include <vector>

using Bytes = std::vector<uint8_t>;
using bluelock::RECORD_BYTES;

Bytes readHex() {
  std::string hex;
  std::cin >> hex;
  Bytes bytes;
  for (size_t i = 0; i + 1 < hex.size(); i += 2) bytes.push_back(std::stoi(hex.substr(i, 2), nullptr, 16));
  return bytes;
}

long readNumber() {
  long number;
  std::cin >> number;
  return number;
}

void printHex(const Bytes& bytes) {
  for (const uint8_t byte : bytes) std::cout << "0123456789abcdef"[byte >> 4] << "0123456789abcdef"[byte & 15];
  std::cout << '\n';
}

struct PowerCut {};

struct TestBoard final : bluelock::Board {
  uint32_t clock = 0;
  uint32_t now() override { return clock; }
  void energiseRelay(uint32_t) override { std::cout << "relay on\n"; }
  void releaseRelay() override { std::cout << "relay off\n"; }
  void sendLine(const char* line) override { std::cout << line << '\n'; }
  void setLed(uint8_t, uint8_t, uint8_t) override {}
  bool addEntropy(uint8_t*) override { return true; }
};

/** Simulates EEPROM if a page has one slot. Otherwise it simulates flash, where a write can only clear bits. */
struct TestStorage final : bluelock::Storage {
  TestStorage(uint16_t pages, uint16_t slots) : Storage(pages, slots), cells(pages * slots * RECORD_BYTES, 0xff) {}
  Bytes cells;
  long bytesUntilCut = -1;
  /** Writes to this many slots, starting at slot 0, have no effect. */
  long wornSlotCount = 0;

  void writeCell(size_t address, uint8_t value) {
    if (bytesUntilCut >= 0) {
      bytesUntilCut--;
      if (bytesUntilCut < 0) throw PowerCut();
    }
    cells.at(address) = value;
  }
  bool read(uint16_t slot, uint8_t* record) override {
    memcpy(record, &cells.at(slot * RECORD_BYTES), RECORD_BYTES);
    return true;
  }
  bool write(uint16_t slot, const uint8_t* record) override {
    std::cout << "write " << slot << '\n';
    if (slot < wornSlotCount) return true;
    for (size_t i = 0; i < RECORD_BYTES; i++) {
      const size_t address = slot * RECORD_BYTES + i;
      writeCell(address, slotsPerPage == 1 ? record[i] : cells.at(address) & record[i]);
    }
    return true;
  }
  bool erase(uint16_t page) override {
    const size_t size = slotsPerPage * RECORD_BYTES;
    for (size_t i = 0; i < size && slotsPerPage > 1; i++) writeCell(page * size + i, 0xff);
    return true;
  }
};

TestBoard board;
std::unique_ptr<TestStorage> storage;
std::unique_ptr<bluelock::Lock> lock;
Bytes secretText;
bluelock::Secret secret;

void boot() {
  lock.reset(new bluelock::Lock(board, *storage, secret, 10000));
  lock->begin();
}

void runCommand(const std::string& command) {
  if (command == "new") {
    const long pages = readNumber(), slots = readNumber(), isKey = readNumber();
    board.clock = readNumber();
    secretText = readHex();
    secret = {isKey ? bluelock::Secret::HexKey : bluelock::Secret::Password,
              reinterpret_cast<const char*>(secretText.data()), secretText.size()};
    storage.reset(new TestStorage(pages, slots));
    boot();
  } else if (command == "send") {
    for (const uint8_t byte : readHex()) lock->receive(byte);
  } else if (command == "wait") {
    board.clock += readNumber();
    lock->poll();
  } else if (command == "hmac") {
    const Bytes key = readHex(), message = readHex();
    Bytes mac(bluelock::MAC_BYTES);
    bluelock::hmacSha256(key.data(), message.data(), message.size(), mac.data());
    printHex(mac);
  }
  if (command == "boot") boot();
  if (command == "disconnect") lock->resetSession();
  if (command == "cut") storage->bytesUntilCut = readNumber();
  if (command == "wear") storage->wornSlotCount = readNumber();
  if (command == "load") storage->cells = readHex();
  if (command == "dump") printHex(storage->cells);
}

int main() {
  for (std::string command; std::cin >> command;) {
    try {
      runCommand(command);
    } catch (const PowerCut&) {
      std::cout << "power cut\n";
      boot();
    }
    // A line with a single dot terminates the output of each command.
    std::cout << "." << std::endl;
  }
}
