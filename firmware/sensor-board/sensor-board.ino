// An LED and a thermometer over Bluetooth LE, on either revision of the Arduino Nano 33 BLE Sense.
#include <ArduinoBLE.h>

#include "thermometer.h"

const uint32_t SAMPLE_INTERVAL_MS = 1000;

BLEService ledService("cd48409a-f3cc-11ed-a05b-0242ac120003");
BLEByteCharacteristic led("cd48409b-f3cc-11ed-a05b-0242ac120003", BLERead | BLEWrite);
BLEService sensorService("d888a9c2-f3cc-11ed-a05b-0242ac120003");
// The length is variable so that the value can be empty. A read then fails instead of returning an invalid sample.
BLECharacteristic temperature("d888a9c3-f3cc-11ed-a05b-0242ac120003", BLERead | BLENotify, 1);

float (*readCelsius)();
uint32_t lastSampleAt;

void onLedWritten(BLEDevice, BLECharacteristic) { digitalWrite(LED_BUILTIN, led.value() ? HIGH : LOW); }

void sampleTemperature() {
  lastSampleAt = millis();
  const float celsius = readCelsius();
  uint8_t encoded = 0;
  if (isnan(celsius)) {
    Serial.println("The temperature sensor does not respond");
    // Clearing the value would notify a subscriber, and apps expect one byte in every notification.
    if (!temperature.subscribed()) temperature.writeValue(&encoded, 0);
    return;
  }
  encoded = static_cast<int8_t>(constrain(celsius, -128.0f, 127.0f));
  temperature.writeValue(&encoded, 1);
}

void setup() {
  Serial.begin(115200);
  pinMode(LED_BUILTIN, OUTPUT);
  digitalWrite(LED_BUILTIN, LOW);

  // Only the HTS221 has an identification register, so it is probed first.
  if (beginHts221()) {
    readCelsius = readHts221;
  } else {
    beginHs300x();
    readCelsius = readHs300x;
  }

  while (!BLE.begin()) {
    Serial.println("Bluetooth failed to start; retrying");
    delay(1000);
  }
  led.setEventHandler(BLEWritten, onLedWritten);
  ledService.addCharacteristic(led);
  sensorService.addCharacteristic(temperature);
  BLE.addService(ledService);
  BLE.addService(sensorService);
  sampleTemperature();

  BLE.setLocalName("iOSArduinoBoard");
  // After connecting, a phone displays the GAP device name, which defaults to "Arduino".
  BLE.setDeviceName("iOSArduinoBoard");
  BLE.setAdvertisedService(ledService);
  BLE.advertise();
}

void loop() {
  BLE.poll();
  const uint32_t elapsedMs = millis() - lastSampleAt;
  if (elapsedMs >= SAMPLE_INTERVAL_MS) sampleTemperature();
}
