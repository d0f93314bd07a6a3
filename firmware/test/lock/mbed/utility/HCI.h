// A shim of ArduinoBLE's HCI interface, for the controller's random number generator. The variable `rng` may be
// `fails`, or `stuck` for all zeros. `rngStallMs` blocks the next call, which simulates any call that delays loop().
#pragma once

#include <stdint.h>

class HCIClass {
 public:
  /** Writes 8 random bytes, and returns 0 on success. It polls while it waits, so event handlers can run. */
  int leRand(uint8_t bytes[]);
};

extern HCIClass HCI;
