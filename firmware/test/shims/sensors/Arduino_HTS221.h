// A shim of the first revision's sensor. While the variable `sensor` is "hts221", it returns the variable
// `temperature`.
#pragma once

#include <Arduino.h>

#include "host.h"

// Both libraries declare these, so no source file can include both.
enum { FAHRENHEIT, CELSIUS };

class HTS221Class {
 public:
  int begin() { return host::get("sensor") == "hts221"; }
  void end() {}

  /** Has no error value: if the chip is absent, the library blocks indefinitely. */
  float readTemperature(int units = CELSIUS) {
    if (!begin()) host::hang();
    delay(5);
    const float celsius = host::getNumber("temperature", 20);
    return units == CELSIUS ? celsius : celsius * 9 / 5 + 32;
  }
};

extern HTS221Class HTS;
