// A shim of the parts of the Arduino Mbed core that the sketches use.
#pragma once

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <string>

typedef uint8_t byte;
typedef uint8_t pin_size_t;
typedef std::string String;

enum PinStatus { LOW = 0, HIGH = 1 };
enum PinMode { INPUT = 0, OUTPUT = 1, INPUT_PULLUP = 2, INPUT_PULLDOWN = 3 };

// The onboard LEDs of the Nano 33 BLE. The three colour channels are active low.
#define LED_BUILTIN (13u)
#define LEDR (22u)
#define LEDG (23u)
#define LEDB (24u)

#define F(text) (text)
#define constrain(value, low, high) ((value) < (low) ? (low) : ((value) > (high) ? (high) : (value)))

// `unsigned long` has 32 bits on the board and 64 here, so a sketch must keep times in uint32_t.
uint32_t millis();
uint32_t micros();
void delay(uint32_t ms);
void delayMicroseconds(uint32_t microseconds);
void yield();

/** Reinitializes the pin, so OUTPUT drives it low regardless of earlier writes. */
void pinMode(pin_size_t pin, PinMode mode);
/** Configures a pin that has no mode as an output at that level. */
void digitalWrite(pin_size_t pin, int level);
/** For an input, returns the variable `pin<number>`, or the level of its pull resistor if that is unset. */
PinStatus digitalRead(pin_size_t pin);

class SerialPort {
 public:
  void begin(uint32_t) {}
  /** Always false, as on a board without a USB host, so a sketch that waits for one never starts. */
  explicit operator bool() const;
  size_t print(const String& text);
  size_t print(long number) { return print(std::to_string(number)); }
  size_t println() { return print("\r\n"); }
  template <typename T>
  size_t println(const T& value) {
    const size_t length = print(value);
    return length + println();
  }
};

extern SerialPort Serial;
