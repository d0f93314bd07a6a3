// The two sensor libraries declare the same names, so each is used from a separate source file.
#pragma once

/** Initializes the sensor of the first board revision. Returns false if it is absent. */
bool beginHts221();
float readHts221();

/** Initializes the sensor of Rev2. `readHs300x` returns NAN if the sensor does not respond. */
void beginHs300x();
float readHs300x();
