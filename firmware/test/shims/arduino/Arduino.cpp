#include "Arduino.h"

#include "host.h"

namespace {

struct Pin {
  bool isConfigured;
  PinMode mode;
  PinStatus level;
};

Pin pins[256];

void configurePin(pin_size_t pin, PinMode mode, PinStatus level) {
  pins[pin] = {true, mode, level};
  const char* outputState = level ? " high" : " low";
  host::report("pin " + std::to_string(pin) + (mode == OUTPUT ? outputState : " input"));
}

}  // namespace

SerialPort Serial;

// Reading the clock advances it, so that a busy-wait loop terminates.
uint32_t millis() {
  host::advanceClock(1);
  return static_cast<uint32_t>(host::now() / 1000);
}

uint32_t micros() {
  host::advanceClock(1);
  return static_cast<uint32_t>(host::now());
}

void delay(uint32_t ms) { host::advanceClock(ms * 1000ull); }
void delayMicroseconds(uint32_t microseconds) { host::advanceClock(microseconds); }
void yield() { host::advanceClock(100); }

void pinMode(pin_size_t pin, PinMode mode) { configurePin(pin, mode, mode == INPUT_PULLUP ? HIGH : LOW); }

void digitalWrite(pin_size_t pin, int level) {
  const Pin& state = pins[pin];
  const PinStatus newLevel = level ? HIGH : LOW;
  if (!state.isConfigured || (state.mode == OUTPUT && state.level != newLevel)) configurePin(pin, OUTPUT, newLevel);
}

PinStatus digitalRead(pin_size_t pin) {
  if (pins[pin].mode == OUTPUT) return pins[pin].level;
  return host::getNumber("pin" + std::to_string(pin), pins[pin].level) != 0 ? HIGH : LOW;
}

SerialPort::operator bool() const {
  yield();
  return false;
}

size_t SerialPort::print(const String& text) {
  host::report("serial " + host::toHex(host::Bytes(text.begin(), text.end())));
  return text.size();
}
