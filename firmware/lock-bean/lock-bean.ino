// The door lock on a LightBlue Bean. ../README.md has the wiring.
#include <BlueLock.h>
#include <EEPROM.h>

#ifndef __has_include
#include "lock_secret.h"  // If it is missing, run `blueproxy lock keygen` in this directory.
#elif __has_include("lock_secret.h")
#include "lock_secret.h"
#endif
#include <BlueLockSecret.h>

const uint32_t OPEN_FOR_MS = 10000;
/** Active low. */
const uint8_t RELAY_PIN = 0;
const uint32_t SLEEP_MS = 500;
/** Serial data wakes the sketch some milliseconds before its first byte arrives. */
const uint32_t MIN_AWAKE_MS = 25;

volatile uint32_t energisedAt, energisedDurationMs;

class BeanBoard : public bluelock::Board {
 public:
  uint32_t now() { return millis(); }

  void energiseRelay(uint32_t ms) {
    energisedAt = millis();
    energisedDurationMs = ms;
    digitalWrite(RELAY_PIN, LOW);
    TIMSK0 |= _BV(OCIE0A);
  }

  void releaseRelay() {
    TIMSK0 &= ~_BV(OCIE0A);
    digitalWrite(RELAY_PIN, HIGH);
  }

  // Each write is sent as one frame, and the original app compares entire frames with "OK" and the other replies.
  void sendLine(const char* line) {
    send(line);
    send("\r\n");
  }

  void setLed(uint8_t red, uint8_t green, uint8_t blue) { Bean.setLed(red, green, blue); }

  // The Bean has no random number generator. Challenges depend only on the key and the counter in EEPROM.
  bool addEntropy(uint8_t*) { return true; }

 private:
  void send(const char* text) { Serial.write(reinterpret_cast<const uint8_t*>(text), strlen(text)); }
};

class BeanEeprom : public bluelock::Storage {
 public:
  BeanEeprom() : Storage((E2END + 1) / bluelock::RECORD_BYTES, 1) {}

  bool read(uint16_t slot, uint8_t* record) {
    for (uint8_t i = 0; i < bluelock::RECORD_BYTES; i++) record[i] = EEPROM.read(slot * bluelock::RECORD_BYTES + i);
    return true;
  }

  bool write(uint16_t slot, const uint8_t* record) {
    for (uint8_t i = 0; i < bluelock::RECORD_BYTES; i++) EEPROM.update(slot * bluelock::RECORD_BYTES + i, record[i]);
    return true;
  }

  bool erase(uint16_t) { return true; }
};

BeanBoard board;
BeanEeprom storage;
bluelock::Lock lock(board, storage, LOCK_SECRET, OPEN_FOR_MS);
uint32_t wokeAt;

// Timer 0 drives millis(). Its otherwise unused compare interrupt fires every 2 ms, even while loop() is blocked.
ISR(TIMER0_COMPA_vect) {
  if (millis() - energisedAt >= energisedDurationMs) board.releaseRelay();
}

void setup() {
  // Setting the level before the mode ensures that the pin is never driven low.
  digitalWrite(RELAY_PIN, HIGH);
  pinMode(RELAY_PIN, OUTPUT);
  // This also sets the LED. That first frame is required to start the UART.
  lock.begin();
}

void loop() {
  while (Serial.available() > 0) lock.receive(Serial.read());
  lock.poll();
  // millis() does not advance during sleep, so the board sleeps only if no timer is running.
  if (lock.isIdle() && millis() - wokeAt >= MIN_AWAKE_MS && Serial.available() == 0) {
    Bean.sleep(SLEEP_MS);
    wokeAt = millis();
  }
}
