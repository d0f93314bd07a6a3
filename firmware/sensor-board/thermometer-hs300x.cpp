#include <Arduino_HS300x.h>

#include "thermometer.h"

void beginHs300x() { HS300x.begin(); }

float readHs300x() { return HS300x.readTemperature(); }
