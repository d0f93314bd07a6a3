#include <Arduino_HTS221.h>

#include "thermometer.h"

bool beginHts221() { return HTS.begin(); }

float readHts221() { return HTS.readTemperature(); }
