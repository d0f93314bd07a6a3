// A shim of the parts of Mbed OS on the nRF52840 that the lock uses. It shares these host board variables with a test:
//   flash0, flash1   the contents of the last two pages, in hex
//   flashFails       if "true", every write and erase fails
//   flashCutAfter    the number of bytes to modify before the power fails
#pragma once

#include <stdint.h>

#include <chrono>

namespace mbed {

class FlashIAP {
 public:
  int init() { return 0; }
  int read(void* buffer, uint32_t address, uint32_t size);
  int program(const void* buffer, uint32_t address, uint32_t size);
  int erase(uint32_t address, uint32_t size);
};

/** The host board has no interrupts, so this fires only while `HCI.leRand` stalls (see utility/HCI.h). */
class Timeout {
 public:
  void attach(void (*callback)(), std::chrono::microseconds delay);
  void detach();
};

}  // namespace mbed
