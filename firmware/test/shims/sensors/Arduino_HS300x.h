// A shim of the Rev2 sensor. While the variable `sensor` is "hs300x", it returns the variable `temperature`.
#pragma once

#include <Arduino.h>

#include "host.h"

// Both libraries declare these, so no source file can include both.
enum { FAHRENHEIT, CELSIUS };

class HS300xClass {
 public:
  /** Always succeeds, because not every version of the library probes for the chip. */
  int begin() { return 1; }
  void end() {}

  float readTemperature(int units = CELSIUS) {
    if (host::get("sensor") != "hs300x") return NAN;
    delay(36);
    const float celsius = host::getNumber("temperature", 20);
    return units == CELSIUS ? celsius : celsius * 9 / 5 + 32;
  }
};

extern HS300xClass HS300x;
